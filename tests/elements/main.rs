// SPDX-License-Identifier: MPL-2.0

//! Tests of the elements in real pipelines. They are one program, so that it is linked once.

mod apv_loss;
mod apv_parse;
mod apv_wire;
mod blocked;
mod breaker;
mod decoders;
mod dirac;
mod documented;
mod encoders;
mod faults;
mod layout;
mod life_cycle;
mod limits;
mod link;
mod link_network;
mod link_peers;
mod live;
mod nal_caps;
mod nal_properties;
mod nal_receive;
mod nal_wire;
mod parts;
mod payloaders;
mod peers;
#[cfg(feature = "pointcloud")]
mod ply_render;
mod released;
mod roi_feedback;
mod roi_loop;
mod roi_tiles;
mod roi_wire;
mod sdp_drafts;
mod sdp_model;
mod session;
mod session_foreign;
mod session_loops;
mod session_loss;
mod session_recovery;
mod session_relay;
mod session_sdp;
mod session_senders;
mod session_srtp;
mod session_transport;
mod stock;
mod v3c_demux;
mod v3c_mux;
mod vc2_loss;
mod vc2_peers;
mod vc2_streams;
mod vc2_wire;
mod vdmc;
#[cfg(feature = "pointcloud")]
mod vpcc_corpus;
#[cfg(feature = "pointcloud")]
mod vpcc_crafted;
#[cfg(feature = "pointcloud")]
mod vpcc_live;
