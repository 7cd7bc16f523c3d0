// SPDX-License-Identifier: MPL-2.0

//! Tests of the elements in real pipelines. They are one program, so that it is linked once.

mod apv_loss;
mod apv_parse;
mod apv_wire;
mod faults;
mod nal_caps;
mod nal_properties;
mod nal_receive;
mod nal_wire;
mod payloaders;
mod support;
mod v3c_demux;
mod vc2_loss;
mod vc2_peers;
mod vc2_streams;
mod vc2_wire;
