// SPDX-License-Identifier: MPL-2.0

//! Makes RTP packets and pushes them in lists.

use gst::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::{RTPBasePayload, RTPBuffer};

use super::extensions::Extensions;
use crate::bitstream::time::{MAX_TIME, Nanos};
use crate::engine::{MAX_PACKET_SIZE, Payload, Timing};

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
    list: Option<gst::BufferList>,
    /// The packets in `list`, and their time.
    listed: (usize, Nanos),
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
        (self.source, self.bytes_sent) = (source, 0);
    }

    #[inline]
    fn make(
        &self,
        element: &RTPBasePayload,
        len: usize,
        marker: bool,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<gst::Buffer, gst::FlowError> {
        // The base class would copy a packet of one memory to put an extension in it.
        let pool = self
            .pool
            .as_ref()
            .filter(|_| self.overhead == HEADER_LEN && HEADER_LEN + len <= self.mtu);
        let Some(pool) = pool else {
            let mut buffer = element.allocate_output_buffer(len as u32, 0, 0);
            let mut packet = RTPBuffer::from_buffer_writable(buffer.make_mut())
                .map_err(|_| gst::FlowError::Error)?;
            packet.set_marker(marker);
            fill(&mut Payload(
                packet.payload_mut().map_err(|_| gst::FlowError::Error)?,
            ));
            drop(packet);
            return Ok(buffer);
        };
        let mut buffer = pool.acquire_buffer(None)?;
        let packet = buffer.make_mut();
        if HEADER_LEN + len < self.mtu {
            packet.set_size(HEADER_LEN + len);
        }
        let mut map = packet.map_writable().map_err(|_| gst::FlowError::Error)?;
        let mut bytes = Payload(&mut map);
        let mut header = [0; HEADER_LEN];
        header[..2].copy_from_slice(&[VERSION_2, u8::from(marker) << 7]);
        bytes.put(&header);
        fill(&mut bytes);
        drop(map);
        Ok(buffer)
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
        if self.listed.0 >= most || self.listed.1 != timing.time {
            self.push(element)?;
        }
        let mut buffer = self.make(element, len, timing.marker, fill)?;
        let packet = buffer.make_mut();
        packet.set_pts(gst::ClockTime::from_nseconds(timing.time));
        packet.set_dts(
            self.send_time(timing.time)
                .map(gst::ClockTime::from_nseconds),
        );
        if timing.marker {
            packet.set_flags(gst::BufferFlags::MARKER);
        }
        if self.source.delta || self.bytes_sent > 0 {
            packet.set_flags(gst::BufferFlags::DELTA_UNIT);
        }
        if std::mem::take(&mut self.discont) {
            packet.set_flags(gst::BufferFlags::DISCONT);
        }
        let expected = (self.source.len / self.mtu + 2).min(most);
        self.list
            .get_or_insert_with(|| gst::BufferList::new_sized(expected))
            .make_mut()
            .add(buffer);
        self.listed = (self.listed.0 + 1, timing.time);
        self.bytes_sent += len;
        self.count += 1;
        Ok(())
    }

    pub fn push(&mut self, element: &RTPBasePayload) -> Result<(), gst::FlowError> {
        self.listed.0 = 0;
        self.list
            .take()
            .map_or(Ok(()), |list| element.push_list(list).map(drop))
    }
}

impl Drop for Packets {
    fn drop(&mut self) {
        self.close_pool();
    }
}
