// SPDX-License-Identifier: MPL-2.0

//! Warnings that a stream cannot flood the bus with.

use std::collections::HashSet;

use gst::prelude::*;

use super::CAT;

const MAX_KINDS: usize = 64;

/// Posts each kind of warning once. Every one goes to the debug log.
#[derive(Debug, Default)]
pub struct Warnings(HashSet<String>);

impl Warnings {
    pub fn post(&mut self, element: &impl IsA<gst::Element>, text: &str) {
        let element = element.as_ref();
        let kind = text.replace(|c: char| c.is_ascii_digit(), "");
        if self.0.len() < MAX_KINDS && self.0.insert(kind) {
            gst::element_warning!(element, gst::StreamError::Format, ("{text}"));
        } else {
            gst::info!(CAT, obj = element, "{text}");
        }
    }
}
