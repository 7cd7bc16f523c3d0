// SPDX-License-Identifier: MPL-2.0

//! A V3C session from the sender's frames to the muxer's output, on simulated time.
//!
//! The repair queue, the aligner, the NAL unit and VPS depacketizers, the scheduler and the muxer
//! are the real ones. The sender, the network and the stock video depayloader are models, and the
//! jitter buffer passes packets on at once. The fuzz target `session_v3c` runs the same code.

mod content;
mod network;
mod oracle;
mod receiver;
mod scenario;
mod sender;

use scenario::{Random, Scenario};

/// Runs the scenario that `seed` chooses. The error says which promise is broken.
pub fn run(seed: &[u8]) -> Result<(), String> {
    let mut random = Random::new(seed);
    let scenario = Scenario::new(&mut random);
    let sent = sender::send(&scenario, &mut random);
    let delivery = network::carry(&scenario, &sent, &mut random);
    let received = receiver::receive(&scenario, &sent, &delivery);
    oracle::check(&scenario, &sent, &delivery, &received).map_err(|failure| {
        let log = std::env::var_os("RTPPRO_SIMULATION_LOG").map(|_| received.log.join("\n"));
        let name = scenario.clip().name;
        format!(
            "{failure}, in {scenario:?} with {name}\n{}",
            log.unwrap_or_default()
        )
    })
}
