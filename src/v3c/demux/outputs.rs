// SPDX-License-Identifier: MPL-2.0

//! The source pads.

use std::collections::BTreeMap;
use std::sync::Arc;

use gst::prelude::*;
use gst_base::UniqueFlowCombiner;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_bitstream::v3c::{Content, Item, UnitHeader};
use rtppro_bitstream::video::Codec;

use crate::base::fraction;
use crate::base::v3c_caps::{self as caps, Identity};

/// What a pad's caps are made from.
type Format = (
    UnitHeader,
    Option<Codec>,
    Option<Arc<[u8]>>,
    bool,
    u32,
    Rate,
);

fn format_of(item: &Item, rate: Rate) -> Format {
    (
        item.header,
        item.codec,
        item.vps.clone(),
        item.reordered,
        item.pictures_per_frame,
        rate,
    )
}

struct Output {
    pad: gst::Pad,
    content: Content,
    format: Option<Format>,
    /// How far its buffers and gaps reach; `None` until it has the segment.
    position: Option<Nanos>,
    discont: bool,
}

#[derive(Default)]
pub struct Outputs {
    by_component: BTreeMap<UnitHeader, Output>,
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

fn caps_of(item: &Item, rate: Rate) -> gst::Caps {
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
    Identity {
        header: Some(item.header),
        vps: item.vps.as_deref().map(Vec::from),
    }
    .add_to(&mut fields);
    fields.into()
}

impl Output {
    fn update_caps(&mut self, item: &Item, rate: Rate) {
        let format = Some(format_of(item, rate));
        if self.format != format {
            self.format = format;
            let caps = caps_of(item, rate);
            // `decodebin3` refuses all caps, even the present ones, for a stream that it does not decode.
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
    /// Adds a pad, which `make` supplies, for each new component. It is done before any data
    /// flows, so that nothing waits for a pad that is yet to come.
    pub fn add_pads(
        &mut self,
        element: &gst::Element,
        items: &[Item],
        rate: Rate,
        make: impl Fn(&gst::PadTemplate, String, &Item) -> gst::Pad,
    ) {
        let first = self.by_component.is_empty();
        let mut new: Vec<&Item> = items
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
            let mut output = Output {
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

    /// Gives each pad the segment if it lacks it, and a gap if it has nothing before `time`.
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

    pub fn push(&mut self, item: Item, rate: Rate) -> Result<gst::FlowSuccess, gst::FlowError> {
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

    /// Frames are missing before the next ones.
    pub fn mark_discont(&mut self) {
        for output in self.by_component.values_mut() {
            output.discont = true;
        }
    }

    /// A new segment follows.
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
