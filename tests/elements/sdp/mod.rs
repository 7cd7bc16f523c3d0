// SPDX-License-Identifier: MPL-2.0

//! Tests of SDP parsing, serialisation and offer/answer in `gstrtppro::sdp`.

mod drafts;
mod model;
