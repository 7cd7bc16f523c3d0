// SPDX-License-Identifier: MPL-2.0

//! Tests of the elements in real pipelines, with one folder for each area. All tests are in one
//! binary, so that they are linked only once.

mod apv;
mod codecs;
mod common;
mod link;
mod nal;
#[cfg(feature = "pointcloud")]
mod pointcloud;
mod project;
mod roi;
mod sdp;
mod session;
mod v3c;
mod vc2;
