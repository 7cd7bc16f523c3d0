// SPDX-License-Identifier: MPL-2.0

//! Makes RTP packets and pushes them in lists.

use gst::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::{RTPBasePayload, RTPBuffer};
use rtppro_bitstream::time::{MAX_TIME, Nanos};
use rtppro_engine::{MAX_PACKET_SIZE, Payload, Timing};

use super::extensions::Extensions;

const HEADER_LEN: usize = 12;
const VERSION_2: u8 = 0x80;
/// The first packets of a large frame leave before the last are made.
const LIST_LEN: usize = 64;
/// A sink waits for the first packet of a list only, so this is the size of a paced burst.
const PACED_LIST_LEN: usize = 16;

/// The frame that packets are being made of.
#[derive(Debug, Clone, Copy, Default)]
pub struct Source {
    pub pts: Nanos,
    pub dts: Option<Nanos>,
    pub len: usize,
    pub delta: bool,
    /// The time that its packets are spread over.
    pub spread: Nanos,
}

#[derive(Debug, Default)]
pub struct Packets {
    mtu: usize,
    /// The most bytes in a packet besides its payload.
    overhead: usize,
    /// For packets of `mtu` bytes with a plain header.
    pool: Option<gst::BufferPool>,
    /// The packets of the next list, and their time.
    listed: (Vec<gst::Buffer>, Nanos),
    source: Source,
    bytes_sent: usize,
    pub extensions: Option<Extensions>,
    pub discont: bool,
    pub count: u64,
}

impl Packets {
    pub fn overhead(&self) -> usize {
        self.overhead
    }

    pub fn max_payload(&self) -> usize {
        self.mtu.saturating_sub(self.overhead)
    }

    /// `extra` is the room for CSRCs and header extensions.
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

    pub fn begin_frame(&mut self, source: Source) {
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
        // The base class would copy a packet of one memory to put an extension in it.
        let pool = self
            .pool
            .as_ref()
            .filter(|_| self.overhead == HEADER_LEN && HEADER_LEN + len <= self.mtu);
        let Some(pool) = pool else {
            let mut buffer = element.allocate_output_buffer(len as u32, 0, 0);
            let packet = buffer.make_mut();
            self.label(packet, timing);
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
        self.label(packet, timing);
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
    fn label(&self, packet: &mut gst::BufferRef, timing: Timing) {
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

    /// When a sink is to send the next packet, if not at its presentation time.
    #[inline]
    fn send_time(&self, time: Nanos) -> Option<Nanos> {
        let Source {
            pts,
            dts,
            len,
            spread,
            ..
        } = self.source;
        if spread == 0 {
            return dts.map(|dts| (dts + time).saturating_sub(pts).min(MAX_TIME));
        }
        let progress = (self.bytes_sent as f64 / len as f64).min(1.0);
        Some(dts.unwrap_or(pts) + (spread as f64 * progress) as Nanos)
    }

    #[inline]
    pub fn send(
        &mut self,
        element: &RTPBasePayload,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), gst::FlowError> {
        let most = if self.source.spread == 0 {
            LIST_LEN
        } else {
            PACED_LIST_LEN
        };
        // The base class gives a whole list one RTP timestamp.
        if self.listed.0.len() >= most || self.listed.1 != timing.time {
            self.push(element)?;
        }
        let packet = self.make(element, len, timing, fill)?;
        self.listed.0.push(packet);
        self.listed.1 = timing.time;
        self.discont = false;
        self.bytes_sent += len;
        self.count += 1;
        Ok(())
    }

    pub fn push(&mut self, element: &RTPBasePayload) -> Result<(), gst::FlowError> {
        let packets = &mut self.listed.0;
        // A list of one would cost more than its packet.
        match packets.len() {
            0 => Ok(()),
            1 => element.push(packets.remove(0)).map(drop),
            _ => element.push_list(packets.drain(..).collect()).map(drop),
        }
    }
}

impl Drop for Packets {
    fn drop(&mut self) {
        self.close_pool();
    }
}
