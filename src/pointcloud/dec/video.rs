// SPDX-License-Identifier: MPL-2.0

//! Wraps the GStreamer decoder of one V-PCC video component. Input is pushed and output is
//! collected on the caller's thread, without a queue, so that one component cannot block another.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_video::VideoInfo;
use rtppro_bitstream::nal::NalCategory;
use rtppro_bitstream::video::{Codec, PictureReader, byte_stream_units};
use rtppro_pointcloud::vpcc::PictureRole;

use super::pictures::{self, DecodedPicture};
use crate::base::{lock, v3c_caps};

/// The `max-threads` value of each decoder. Every additional thread delays the output by one
/// picture.
const THREADS: i32 = 2;

/// The negotiated video format of a decoder, and the pictures that have not been collected yet.
#[derive(Default)]
struct DecoderOutput {
    info: Option<VideoInfo>,
    pictures: Vec<DecodedPicture>,
}

/// The decoder element of one video component, with the pads that feed it and receive its output.
pub struct ComponentDecoder {
    pub codec: Codec,
    decoder: gst::Element,
    src: gst::Pad,
    sink: gst::Pad,
    output: Arc<Mutex<DecoderOutput>>,
    /// Whether the last access unit was a delta unit rather than a random access point.
    last_was_delta_unit: bool,
}

/// Whether decoding can restart at `access_unit`: it contains its parameter sets, and neither it
/// nor any later picture references an earlier picture.
fn is_closed_gop_start(codec: Codec, access_unit: &[u8]) -> bool {
    let mut reader = PictureReader::new(codec);
    let mut has_sets = false;
    byte_stream_units(access_unit).any(|unit| {
        let (kind, _) = reader.read(unit);
        has_sets |= kind.role == NalCategory::SequenceSet;
        has_sets && kind.role.is_coded() && reader.order(kind).restarts
    })
}

/// Encodes a picture's frame number and slot as a synthetic PTS, which the decoder copies to the
/// decoded picture.
fn encode_pts(frame: u64, slot: PictureRole) -> Option<gst::ClockTime> {
    let count = frame
        .checked_mul(PictureRole::ALL.len() as u64)?
        .checked_add(slot as u64)?;
    gst::ClockTime::MSECOND.checked_mul(count)
}

fn decode_pts(picture: &DecodedPicture) -> Option<(u64, PictureRole)> {
    let count = picture.buffer().pts()?.mseconds();
    let slots = PictureRole::ALL.len() as u64;
    Some((count / slots, PictureRole::ALL[(count % slots) as usize]))
}

/// Creates the highest-ranked software decoder for `input`. Hardware decoders are excluded, because
/// they output other pixel layouts, and occupancy video can be below their minimum size.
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

fn handle_query(query: &mut gst::QueryRef) -> bool {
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

fn sink_pad(output: &Arc<Mutex<DecoderOutput>>) -> gst::Pad {
    let for_buffers = Arc::clone(output);
    let for_events = Arc::clone(output);
    gst::Pad::builder(gst::PadDirection::Sink)
        .chain_function(move |_, _, buffer| {
            let output = &mut *lock(&for_buffers);
            let info = output.info.as_ref().ok_or(gst::FlowError::NotNegotiated)?;
            output
                .pictures
                .extend(DecodedPicture::from_buffer_readable(buffer, info).ok());
            Ok(gst::FlowSuccess::Ok)
        })
        .event_function(move |_, _, event| {
            if let gst::EventView::Caps(event) = event.view() {
                lock(&for_events).info = VideoInfo::from_caps(event.caps()).ok();
            }
            true
        })
        .query_function(|_, _, query| handle_query(query))
        .build()
}

impl ComponentDecoder {
    /// Creates a decoder for `codec`, adds it to `bin` and starts it. Returns `None` if no suitable
    /// decoder is available.
    pub fn new(bin: &gst::Bin, codec: Codec) -> Option<Self> {
        let caps = gst::Caps::from(v3c_caps::video(codec));
        let output = Arc::default();
        let this = Self {
            codec,
            decoder: make_decoder(&caps)?,
            src: gst::Pad::new(gst::PadDirection::Src),
            sink: sink_pad(&output),
            output,
            last_was_delta_unit: false,
        };
        // Lock the state, or the bin would stop the decoder while the streaming thread is using it.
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

    /// Pushes one access unit to the decoder. After an error, later access units may still decode.
    pub fn push(
        &mut self,
        data: Vec<u8>,
        frame: u64,
        slot: PictureRole,
        random_access: bool,
    ) -> Result<(), gst::FlowError> {
        // A multithreaded decoder reports a damaged picture late, and drops the picture that is
        // being pushed at that moment. Drain first, so that it cannot drop this random access
        // point.
        if std::mem::replace(&mut self.last_was_delta_unit, !random_access)
            && random_access
            && is_closed_gop_start(self.codec, &data)
        {
            self.drain();
        }
        let mut buffer = gst::Buffer::from_mut_slice(data);
        buffer.make_mut().set_pts(encode_pts(frame, slot));
        if !random_access {
            buffer.make_mut().set_flags(gst::BufferFlags::DELTA_UNIT);
        }
        self.src.push(buffer).map(drop)
    }

    /// Makes the decoder output all buffered pictures. The next input must be a random access
    /// point.
    pub fn drain(&self) {
        self.src.push_event(gst::event::Eos::new());
        self.src.push_event(gst::event::FlushStart::new());
        self.src.push_event(gst::event::FlushStop::new(true));
        self.begin_segment();
    }

    /// Removes and returns the pictures decoded so far, each with its frame number and slot.
    pub fn take_pictures(
        &self,
    ) -> impl Iterator<Item = ((u64, PictureRole), DecodedPicture)> + use<> {
        let pictures = std::mem::take(&mut lock(&self.output).pictures);
        (pictures.into_iter()).filter_map(|picture| Some((decode_pts(&picture)?, picture)))
    }
}

impl Drop for ComponentDecoder {
    fn drop(&mut self) {
        self.decoder.set_state(gst::State::Null).ok();
        if let Some(bin) = self.decoder.parent().and_downcast::<gst::Bin>() {
            bin.remove(&self.decoder).ok();
        }
    }
}
