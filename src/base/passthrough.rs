// SPDX-License-Identifier: MPL-2.0

//! The sink and source pads of an element that inspects RTP packets and forwards them unchanged.

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::always_pads;

/// The callbacks through which a [`Passthrough`] element inspects packets, caps and events.
pub trait PacketProbe: ElementImpl {
    fn passthrough(&self) -> &Passthrough;
    /// Inspects one RTP packet. Returning `Ok(false)` drops the packet, or the whole buffer list if
    /// the packet arrived in a list.
    fn packet(&self, packet: &gst::BufferRef) -> Result<bool, gst::FlowError>;
    fn caps(&self, _caps: &gst::StructureRef) {}
    /// Returns `true` if the element consumed the event, which is then not forwarded upstream.
    fn upstream_event(&self, _event: &gst::Event) -> bool {
        false
    }
}

/// A pair of pads that forwards RTP packets after showing them to the element's [`PacketProbe`].
#[derive(Debug)]
pub struct Passthrough {
    pub sink_pad: gst::Pad,
    pub src_pad: gst::Pad,
}

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

fn chain<W: PacketProbe>(parent: Option<&gst::Object>, work: impl FnOnce(&W) -> Flow) -> Flow {
    W::catch_panic_pad_function(parent, || Err(gst::FlowError::Error), work)
}

impl Passthrough {
    pub fn templates() -> Vec<gst::PadTemplate> {
        let rtp = gst::Caps::new_empty_simple("application/x-rtp");
        always_pads(&rtp, &rtp)
    }

    pub fn new<W: PacketProbe>(class: &glib::Class<gst::Element>) -> Self {
        let builder = |name| {
            let template = class
                .pad_template(name)
                .expect("the class has the passthrough's templates");
            gst::Pad::builder_from_template(&template)
                .flags(gst::PadFlags::PROXY_CAPS | gst::PadFlags::PROXY_ALLOCATION)
        };
        let sink_pad = builder("sink")
            .chain_function(|_, parent, buffer| {
                chain(parent, |this: &W| {
                    if this.packet(&buffer)? {
                        this.passthrough().src_pad.push(buffer)
                    } else {
                        Ok(gst::FlowSuccess::Ok)
                    }
                })
            })
            .chain_list_function(|_, parent, list| {
                chain(parent, |this: &W| {
                    let passes = list.iter().try_fold(true, |passes, packet| {
                        this.packet(packet).map(|this_one| passes && this_one)
                    })?;
                    if passes {
                        this.passthrough().src_pad.push_list(list)
                    } else {
                        Ok(gst::FlowSuccess::Ok)
                    }
                })
            })
            .event_function(|pad, parent, event| {
                if let gst::EventView::Caps(event) = event.view() {
                    W::catch_panic_pad_function(
                        parent,
                        || (),
                        |this| {
                            for caps in event.caps().iter() {
                                this.caps(caps);
                            }
                        },
                    );
                }
                gst::Pad::event_default(pad, parent, event)
            });
        let src_pad = builder("src").event_function(|pad, parent, event| {
            W::catch_panic_pad_function(parent, || false, |this| this.upstream_event(&event))
                || gst::Pad::event_default(pad, parent, event)
        });
        Self {
            sink_pad: sink_pad.build(),
            src_pad: src_pad.build(),
        }
    }

    pub fn add_to(&self, element: &impl IsA<gst::Element>) {
        for pad in [&self.sink_pad, &self.src_pad] {
            element
                .add_pad(pad)
                .expect("the pad is the first of its name");
        }
    }
}
