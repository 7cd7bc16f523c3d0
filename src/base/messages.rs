// SPDX-License-Identifier: MPL-2.0

//! Deduplicates warning messages, so that a damaged stream cannot flood the bus.

use std::collections::HashSet;

use gst::prelude::*;

use super::log;

/// The maximum number of distinct warnings that one [`Warnings`] posts on the bus.
const MAX_DISTINCT_WARNINGS: usize = 64;

/// Posts each distinct warning on the bus once, and writes repeats only to the debug log. Two
/// warnings that differ only in their digits count as the same warning.
#[derive(Debug, Default)]
pub struct Warnings(HashSet<String>);

impl Warnings {
    pub fn post(&mut self, element: &impl IsA<gst::Element>, text: &str) {
        let element = element.as_ref();
        log::info!(element, "{text}");
        let kind = text.replace(|c: char| c.is_ascii_digit(), "");
        if self.0.len() < MAX_DISTINCT_WARNINGS && self.0.insert(kind) {
            gst::element_warning!(element, gst::StreamError::Format, ("{text}"));
        }
    }
}
