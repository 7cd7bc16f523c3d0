// SPDX-License-Identifier: MPL-2.0

//! The simulation of a V3C session. The fuzzer's input makes the choices of the scenario.

#![no_main]

#[path = "../../crates/session/tests/simulation/v3c/mod.rs"]
mod simulation;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Err(failure) = simulation::run(data) {
        panic!("{failure}");
    }
});
