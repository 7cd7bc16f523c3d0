// SPDX-License-Identifier: MPL-2.0

//! The source pads of `v3cdemux`, one for each V3C component.

use std::collections::BTreeMap;
use std::sync::Arc;

use gst::prelude::*;
use gst_base::UniqueFlowCombiner;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_bitstream::v3c::{Content, TimedUnit, UnitHeader};
use rtppro_bitstream::video::Codec;

use crate::base::fraction;
use crate::base::v3c_caps::{self as caps, ComponentIdentity};

/// The values that determine a source pad's caps: unit header, video codec, V3C parameter set,
/// whether frames are reordered, pictures per frame and frame rate.
type CapsInputs = (
    UnitHeader,
    Option<Codec>,
    Option<Arc<[u8]>>,
    bool,
    u32,
    Rate,
);

fn format_of(item: &TimedUnit, rate: Rate) -> CapsInputs {
    (
        item.header,
        item.codec,
        item.vps.clone(),
        item.reordered,
        item.pictures_per_frame,
        rate,
    )
}

/// One source pad of the demuxer and its streaming state.
struct SourcePad {
    pad: gst::Pad,
    content: Content,
    format: Option<CapsInputs>,
    /// The end time of the buffers and gap events pushed so far. `None` until the segment event has
    /// been pushed on this pad.
    position: Option<Nanos>,
    discont: bool,
}

/// All source pads of the demuxer, keyed by component, and their flow combiner.
#[derive(Default)]
pub struct Outputs {
    by_component: BTreeMap<UnitHeader, SourcePad>,
    combiner: UniqueFlowCombiner,
    group: Option<gst::GroupId>,
}

pub fn template_name(content: Content) -> &'static str {
    match content {
        Content::Vps => "vps",
        Content::CommonAtlas => "common_atlas",
        Content::Atlas => "atlas_%u",
        Content::Basemesh => "basemesh_%u",
        Content::Displacement => "displacement_%u",
        Content::Video => "video_%u",
    }
}

fn caps_of(item: &TimedUnit, rate: Rate) -> gst::Caps {
    let mut fields = match (item.codec, item.content.syntax()) {
        (Some(codec), _) => caps::video(codec),
        (_, Some(syntax)) => gst::Structure::builder(caps::name_of(syntax))
            .field_if("reordered", true, item.reordered)
            .build(),
        (None, None) => return gst::Caps::new_empty_simple(caps::VPS),
    };
    let (frames, seconds) = rate.terms();
    let pictures = Rate::new(
        (frames as u32).saturating_mul(item.pictures_per_frame),
        seconds as u32,
    );
    fields.set("framerate", fraction(pictures));
    ComponentIdentity {
        header: Some(item.header),
        vps: item.vps.as_deref().map(Vec::from),
    }
    .add_to(&mut fields);
    fields.into()
}

impl SourcePad {
    fn update_caps(&mut self, item: &TimedUnit, rate: Rate) {
        let format = Some(format_of(item, rate));
        if self.format != format {
            self.format = format;
            let caps = caps_of(item, rate);
            // `decodebin3` refuses all caps, even the current ones, on a stream that it does not
            // decode. Skip the caps event in that case.
            let is_refused = |caps: &gst::Caps| !self.pad.peer_query_accept_caps(caps);
            if !self
                .pad
                .current_caps()
                .is_some_and(|present| is_refused(&caps) && is_refused(&present))
            {
                self.pad.push_event(gst::event::Caps::new(&caps));
            }
        }
    }
}

impl Outputs {
    /// Adds a source pad, created by `make`, for each new component in `items`. Call this before
    /// pushing any of the items, so that downstream never blocks waiting for a pad that does not
    /// exist yet.
    pub fn add_pads(
        &mut self,
        element: &gst::Element,
        items: &[TimedUnit],
        rate: Rate,
        make: impl Fn(&gst::PadTemplate, String, &TimedUnit) -> gst::Pad,
    ) {
        let first = self.by_component.is_empty();
        let mut new: Vec<&TimedUnit> = items
            .iter()
            .filter(|item| !self.by_component.contains_key(&item.header.component()))
            .collect();
        new.sort_by_key(|item| item.header.component());
        new.dedup_by_key(|item| item.header.component());
        for item in new {
            let Some(template) = element.pad_template(template_name(item.content)) else {
                continue;
            };
            let index = self
                .by_component
                .values()
                .filter(|output| output.content == item.content)
                .count();
            let name = template.name_template().replace("%u", &index.to_string());
            let pad = make(&template, name.clone(), item);
            pad.use_fixed_caps();
            pad.set_active(true).ok();
            let sparse = matches!(item.content, Content::Vps | Content::CommonAtlas);
            let id = pad.create_stream_id(element, Some(&name));
            let start = gst::event::StreamStart::builder(&id)
                .group_id(*self.group.get_or_insert_with(gst::GroupId::next))
                .flags(if sparse {
                    gst::StreamFlags::SPARSE
                } else {
                    gst::StreamFlags::empty()
                });
            pad.push_event(start.build());
            let mut output = SourcePad {
                pad,
                content: item.content,
                format: None,
                position: None,
                discont: true,
            };
            output.update_caps(item, rate);
            if element.add_pad(&output.pad).is_ok() {
                self.combiner.add_pad(&output.pad);
                self.by_component.insert(item.header.component(), output);
            }
        }
        if first && !self.by_component.is_empty() {
            element.no_more_pads();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_component.is_empty()
    }

    /// Pushes `segment` on each pad that has not received it. Also pushes a gap event on each
    /// non-video pad whose position is before `time`.
    pub fn advance(&mut self, segment: &gst::event::Segment<gst::Event>, time: Nanos) {
        for output in self.by_component.values_mut() {
            let position = output.position.get_or_insert_with(|| {
                output.pad.push_event(segment.event().to_owned());
                segment
                    .segment()
                    .downcast_ref::<gst::ClockTime>()
                    .and_then(|segment| segment.start())
                    .map_or(0, gst::ClockTime::nseconds)
            });
            if output.content != Content::Video && *position < time {
                let start = gst::ClockTime::from_nseconds(*position);
                let duration = gst::ClockTime::from_nseconds(time - *position);
                output.pad.push_event(gst::event::Gap::new(start, duration));
                *position = time;
            }
        }
    }

    pub fn push(
        &mut self,
        item: TimedUnit,
        rate: Rate,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let Some(output) = self.by_component.get_mut(&item.header.component()) else {
            return Ok(gst::FlowSuccess::Ok);
        };
        output.update_caps(&item, rate);
        output.position = output.position.max(Some(item.pts + item.duration));
        let mut buffer = gst::Buffer::from_mut_slice(item.data);
        let writable = buffer.make_mut();
        writable.set_pts(gst::ClockTime::from_nseconds(item.pts));
        writable.set_dts(gst::ClockTime::from_nseconds(item.dts));
        writable.set_duration(gst::ClockTime::from_nseconds(item.duration));
        let mut flags = gst::BufferFlags::MARKER;
        flags.set(gst::BufferFlags::DELTA_UNIT, !item.random_access);
        flags.set(
            gst::BufferFlags::DISCONT,
            std::mem::take(&mut output.discont),
        );
        writable.set_flags(flags);
        self.combiner
            .update_pad_flow(&output.pad, output.pad.push(buffer))
    }

    /// Sets the `DISCONT` flag on the next buffer of every pad, because frames were skipped.
    pub fn mark_discont(&mut self) {
        for output in self.by_component.values_mut() {
            output.discont = true;
        }
    }

    /// Resets the pads for a new segment. After a flush, the next buffers are flagged `DISCONT`.
    pub fn interrupt(&mut self, flushes: bool) {
        self.combiner.reset();
        for output in self.by_component.values_mut() {
            output.position = None;
            output.discont = output.discont || flushes;
            output.format = None;
        }
    }

    pub fn remove_from(self, element: &gst::Element) {
        for output in self.by_component.into_values() {
            element.remove_pad(&output.pad).ok();
        }
    }
}
