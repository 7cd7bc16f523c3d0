// SPDX-License-Identifier: MPL-2.0

//! Allocates and timestamps RTP packets, and pushes them downstream in buffer lists.

use gst::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::{RTPBasePayload, RTPBuffer};
use rtppro_bitstream::time::{MAX_TIME, Nanos};
use rtppro_engine::{MAX_PACKET_SIZE, Payload, Timing};

use super::extensions::HeaderExtensions;

const HEADER_LEN: usize = 12;
const VERSION_2: u8 = 0x80;
/// The maximum number of packets per buffer list. The limit lets the first packets of a large frame
/// go out before the last ones are built.
const LIST_LEN: usize = 64;
/// The maximum number of packets per buffer list with pacing. A sink synchronizes only on the first
/// buffer of a list, so this is also the size of a burst.
const PACED_LIST_LEN: usize = 16;

/// The timestamps, size and delta-unit flag of the input frame that is being packetized.
#[derive(Debug, Clone, Copy, Default)]
pub struct InputFrame {
    pub pts: Nanos,
    pub dts: Option<Nanos>,
    pub len: usize,
    pub delta: bool,
    /// The pacing interval over which the frame's packets are spread, or 0 without pacing.
    pub pacing_interval: Nanos,
}

/// Builds a payloader's RTP packets and batches them into buffer lists.
#[derive(Debug, Default)]
pub struct PacketWriter {
    mtu: usize,
    /// The maximum RTP header size in bytes, including CSRCs and header extensions.
    overhead: usize,
    /// A pool of `mtu`-sized buffers, used for packets without CSRCs or header extensions.
    pool: Option<gst::BufferPool>,
    /// The packets waiting to be pushed as the next buffer list, and their common PTS.
    pending_list: (Vec<gst::Buffer>, Nanos),
    source: InputFrame,
    bytes_sent: usize,
    pub extensions: Option<HeaderExtensions>,
    pub discont: bool,
    /// The number of packets built since the stream started.
    pub count: u64,
}

impl PacketWriter {
    pub fn overhead(&self) -> usize {
        self.overhead
    }

    pub fn max_payload(&self) -> usize {
        self.mtu.saturating_sub(self.overhead)
    }

    /// Sets the MTU, and the number of `extra` bytes to reserve for CSRCs and header extensions.
    pub fn set_sizes(&mut self, mtu: usize, extra: usize) {
        let mtu = mtu.min(MAX_PACKET_SIZE);
        self.overhead = HEADER_LEN + extra;
        if std::mem::replace(&mut self.mtu, mtu) != mtu {
            self.close_pool();
            let pool = gst::BufferPool::new();
            let mut config = pool.config();
            config.set_params(None, mtu as u32, 0, 0);
            self.pool = pool
                .set_config(config)
                .and_then(|()| pool.set_active(true))
                .ok()
                .map(|()| pool);
        }
    }

    fn close_pool(&mut self) {
        if let Some(pool) = self.pool.take() {
            pool.set_active(false).ok();
        }
    }

    pub fn begin_frame(&mut self, source: InputFrame) {
        self.source = source;
        self.bytes_sent = 0;
    }

    #[inline]
    fn make(
        &self,
        element: &RTPBasePayload,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<gst::Buffer, gst::FlowError> {
        // A pooled packet is a single memory, which the base class would have to copy to insert a
        // header extension. The pool is therefore used only with the fixed 12-byte header.
        let pool = self
            .pool
            .as_ref()
            .filter(|_| self.overhead == HEADER_LEN && HEADER_LEN + len <= self.mtu);
        let Some(pool) = pool else {
            let mut buffer = element.allocate_output_buffer(len as u32, 0, 0);
            let packet = buffer.make_mut();
            self.set_times_and_flags(packet, timing);
            let mut packet =
                RTPBuffer::from_buffer_writable(packet).map_err(|_| gst::FlowError::Error)?;
            packet.set_marker(timing.marker);
            fill(&mut Payload(
                packet.payload_mut().map_err(|_| gst::FlowError::Error)?,
            ));
            drop(packet);
            return Ok(buffer);
        };
        let mut buffer = pool.acquire_buffer(None)?;
        let packet = buffer.make_mut();
        self.set_times_and_flags(packet, timing);
        if HEADER_LEN + len < self.mtu {
            packet.set_size(HEADER_LEN + len);
        }
        let mut map = packet.map_writable().map_err(|_| gst::FlowError::Error)?;
        let mut bytes = Payload(&mut map);
        let mut header = [0; HEADER_LEN];
        header[..2].copy_from_slice(&[VERSION_2, u8::from(timing.marker) << 7]);
        bytes.put(&header);
        fill(&mut bytes);
        drop(map);
        Ok(buffer)
    }

    #[inline]
    fn set_times_and_flags(&self, packet: &mut gst::BufferRef, timing: Timing) {
        packet.set_pts(gst::ClockTime::from_nseconds(timing.time));
        packet.set_dts(
            self.send_time(timing.time)
                .map(gst::ClockTime::from_nseconds),
        );
        let mut flags = gst::BufferFlags::empty();
        flags.set(gst::BufferFlags::MARKER, timing.marker);
        flags.set(
            gst::BufferFlags::DELTA_UNIT,
            self.source.delta || self.bytes_sent > 0,
        );
        flags.set(gst::BufferFlags::DISCONT, self.discont);
        packet.set_flags(flags);
    }

    /// Returns the DTS of the next packet, which is the time at which a sink sends it. `None` means
    /// that the packet is sent at its PTS.
    #[inline]
    fn send_time(&self, time: Nanos) -> Option<Nanos> {
        let InputFrame {
            pts,
            dts,
            len,
            pacing_interval,
            ..
        } = self.source;
        if pacing_interval == 0 {
            return dts.map(|dts| (dts + time).saturating_sub(pts).min(MAX_TIME));
        }
        let progress = (self.bytes_sent as f64 / len as f64).min(1.0);
        Some(dts.unwrap_or(pts) + (pacing_interval as f64 * progress) as Nanos)
    }

    #[inline]
    pub fn send(
        &mut self,
        element: &RTPBasePayload,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), gst::FlowError> {
        let max_list_len = if self.source.pacing_interval == 0 {
            LIST_LEN
        } else {
            PACED_LIST_LEN
        };
        // The base class gives all packets of a list the same RTP timestamp, so a new PTS must
        // start a new list.
        if self.pending_list.0.len() >= max_list_len || self.pending_list.1 != timing.time {
            self.push(element)?;
        }
        let packet = self.make(element, len, timing, fill)?;
        self.pending_list.0.push(packet);
        self.pending_list.1 = timing.time;
        self.discont = false;
        self.bytes_sent += len;
        self.count += 1;
        Ok(())
    }

    pub fn push(&mut self, element: &RTPBasePayload) -> Result<(), gst::FlowError> {
        let packets = &mut self.pending_list.0;
        // Push a single packet as a plain buffer, which avoids the overhead of a buffer list.
        match packets.len() {
            0 => Ok(()),
            1 => element.push(packets.remove(0)).map(drop),
            _ => element.push_list(packets.drain(..).collect()).map(drop),
        }
    }
}

impl Drop for PacketWriter {
    fn drop(&mut self) {
        self.close_pool();
    }
}
