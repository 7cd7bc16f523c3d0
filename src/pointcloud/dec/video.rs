// SPDX-License-Identifier: MPL-2.0

//! The decoder of one video component. It is fed and emptied on the caller's thread, with no
//! queue, so that no component can wait for another.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_video::VideoInfo;
use rtppro_bitstream::nal::Role;
use rtppro_bitstream::video::{Codec, PictureReader, byte_stream_units};
use rtppro_pointcloud::vpcc::Slot;

use super::pictures::{self, Decoded};
use crate::base::{lock, v3c_caps};

/// Each more would hold back one more picture.
const THREADS: i32 = 2;

#[derive(Default)]
struct Output {
    info: Option<VideoInfo>,
    pictures: Vec<Decoded>,
}

pub struct Video {
    pub codec: Codec,
    decoder: gst::Element,
    src: gst::Pad,
    sink: gst::Pad,
    output: Arc<Mutex<Output>>,
    /// The last picture refers to others.
    is_predicting: bool,
}

/// Whether an access unit has its parameter sets, and nothing from it on needs what came before.
fn begins_anew(codec: Codec, access_unit: &[u8]) -> bool {
    let mut reader = PictureReader::new(codec);
    let mut has_sets = false;
    byte_stream_units(access_unit).any(|unit| {
        let (kind, _) = reader.read(unit);
        has_sets |= kind.role == Role::SequenceSet;
        has_sets && kind.role.is_coded() && reader.order(kind).restarts
    })
}

/// A picture's frame and slot go through the decoder as its timestamp.
fn label(frame: u64, slot: Slot) -> Option<gst::ClockTime> {
    let count = frame
        .checked_mul(Slot::ALL.len() as u64)?
        .checked_add(slot as u64)?;
    gst::ClockTime::MSECOND.checked_mul(count)
}

fn read_label(picture: &Decoded) -> Option<(u64, Slot)> {
    let count = picture.buffer().pts()?.mseconds();
    let slots = Slot::ALL.len() as u64;
    Some((count / slots, Slot::ALL[(count % slots) as usize]))
}

/// The software decoder of the highest rank. Hardware gives other layouts, and has minimum sizes
/// that occupancy video falls below.
fn make_decoder(input: &gst::Caps) -> Option<gst::Element> {
    let kind = gst::ElementFactoryType::DECODER | gst::ElementFactoryType::MEDIA_VIDEO;
    let factories = gst::ElementFactory::factories_with_type(kind, gst::Rank::MARGINAL);
    let suits = |factory: &&gst::ElementFactory| {
        !factory.klass().contains("Hardware")
            && factory.can_sink_any_caps(input)
            && factory.can_src_any_caps(&pictures::caps())
    };
    let best = factories
        .iter()
        .filter(suits)
        .max_by_key(|factory| factory.rank())?;
    let decoder = best.create().build().ok()?;
    if decoder.has_property_with_type("max-threads", i32::static_type()) {
        decoder.set_property("max-threads", THREADS);
    }
    Some(decoder)
}

fn answer(query: &mut gst::QueryRef) -> bool {
    match query.view_mut() {
        gst::QueryViewMut::Caps(query) => {
            let caps = pictures::caps();
            let filtered = query.filter().map(|filter| filter.intersect(&caps));
            query.set_result(&filtered.unwrap_or(caps));
        }
        gst::QueryViewMut::AcceptCaps(query) => {
            query.set_result(query.caps().can_intersect(&pictures::caps()));
        }
        gst::QueryViewMut::Allocation(query) => {
            query.add_allocation_meta::<gst_video::VideoMeta>(None)
        }
        _ => return false,
    }
    true
}

fn sink_pad(output: &Arc<Mutex<Output>>) -> gst::Pad {
    let for_buffers = Arc::clone(output);
    let for_events = Arc::clone(output);
    gst::Pad::builder(gst::PadDirection::Sink)
        .chain_function(move |_, _, buffer| {
            let output = &mut *lock(&for_buffers);
            let info = output.info.as_ref().ok_or(gst::FlowError::NotNegotiated)?;
            output
                .pictures
                .extend(Decoded::from_buffer_readable(buffer, info).ok());
            Ok(gst::FlowSuccess::Ok)
        })
        .event_function(move |_, _, event| {
            if let gst::EventView::Caps(event) = event.view() {
                lock(&for_events).info = VideoInfo::from_caps(event.caps()).ok();
            }
            true
        })
        .query_function(|_, _, query| answer(query))
        .build()
}

impl Video {
    /// Starts a decoder in `bin`. `None` if there is none for `codec`.
    pub fn new(bin: &gst::Bin, codec: Codec) -> Option<Self> {
        let caps = gst::Caps::from(v3c_caps::video(codec));
        let output = Arc::default();
        let this = Self {
            codec,
            decoder: make_decoder(&caps)?,
            src: gst::Pad::new(gst::PadDirection::Src),
            sink: sink_pad(&output),
            output,
            is_predicting: false,
        };
        // The bin would stop it while the streaming thread is in it.
        this.decoder.set_locked_state(true);
        bin.add(&this.decoder).ok()?;
        let unchecked = gst::PadLinkCheck::empty();
        this.src
            .link_full(&this.decoder.static_pad("sink")?, unchecked)
            .ok()?;
        this.decoder
            .static_pad("src")?
            .link_full(&this.sink, unchecked)
            .ok()?;
        this.sink.set_active(true).ok()?;
        this.decoder.set_state(gst::State::Playing).ok()?;
        this.src.set_active(true).ok()?;
        this.src
            .push_event(gst::event::StreamStart::new(&this.decoder.name()));
        this.src.push_event(gst::event::Caps::new(&caps));
        this.begin_segment();
        Some(this)
    }

    fn begin_segment(&self) {
        let segment = gst::FormattedSegment::<gst::ClockTime>::new();
        self.src.push_event(gst::event::Segment::new(&segment));
    }

    /// Takes an access unit. After an error the next ones may still decode.
    pub fn push(
        &mut self,
        data: Vec<u8>,
        frame: u64,
        slot: Slot,
        random_access: bool,
    ) -> Result<(), gst::FlowError> {
        // A decoder with threads reports a damaged picture late, and drops the one that it is then given.
        if std::mem::replace(&mut self.is_predicting, !random_access)
            && random_access
            && begins_anew(self.codec, &data)
        {
            self.drain();
        }
        let mut buffer = gst::Buffer::from_mut_slice(data);
        buffer.make_mut().set_pts(label(frame, slot));
        if !random_access {
            buffer.make_mut().set_flags(gst::BufferFlags::DELTA_UNIT);
        }
        self.src.push(buffer).map(drop)
    }

    /// Makes the decoder give all that it holds. It then needs a random access point.
    pub fn drain(&self) {
        self.src.push_event(gst::event::Eos::new());
        self.src.push_event(gst::event::FlushStart::new());
        self.src.push_event(gst::event::FlushStop::new(true));
        self.begin_segment();
    }

    /// The pictures so far, each with its frame and slot.
    pub fn take_pictures(&self) -> impl Iterator<Item = ((u64, Slot), Decoded)> + use<> {
        let pictures = std::mem::take(&mut lock(&self.output).pictures);
        (pictures.into_iter()).filter_map(|picture| Some((read_label(&picture)?, picture)))
    }
}

impl Drop for Video {
    fn drop(&mut self) {
        self.decoder.set_state(gst::State::Null).ok();
        if let Some(bin) = self.decoder.parent().and_downcast::<gst::Bin>() {
            bin.remove(&self.decoder).ok();
        }
    }
}
