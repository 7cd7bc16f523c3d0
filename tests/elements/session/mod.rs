// SPDX-License-Identifier: MPL-2.0

//! Tests of V3C sessions: `rtpv3csink`, `rtpv3csrc` and the circuit breakers.

mod breaker;
mod foreign;
mod loops;
mod loss;
mod recovery;
mod relay;
mod sdp;
mod senders;
mod srtp;
mod streams;
mod transport;
