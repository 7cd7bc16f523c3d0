// SPDX-License-Identifier: MPL-2.0

//! Seeded property tests: with any settings, the depayloader's output equals the payloader's input
//! and no packet exceeds the MTU.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use rtppro_test_support::*;

const PAIRS: [(&str, &str, u8); 4] = [
    ("rtpv3cpay", "rtpv3cdepay", 56),
    ("rtpv3cpay spec=draft-00", "rtpv3cdepay", 56),
    ("rtpbmeshpay", "rtpbmeshdepay", 45),
    ("rtpvdmcdpay", "rtpvdmcddepay", 45),
];

/// Generates the type, layer id, temporal id and length of a NAL unit.
fn unit() -> impl Strategy<Value = (u8, u8, u8, usize)> {
    (
        0..56u8,
        0..64u8,
        0..7u8,
        prop_oneof![4 => 2..40usize, 2 => 2..400usize, 1 => 2..20_000usize],
    )
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn arbitrary_access_units_round_trip(
        pair in 0..4usize,
        mtu in prop_oneof![28..200usize, 200..2000usize, 2000..65_000usize],
        aggregation in 0..3usize,
        max_don_diff in prop_oneof![Just(0), 1..4u32, Just(32767)],
        id_pres in 0..3u32,
        lowest in prop_oneof![3 => Just(0), 1 => 0..3u8],
        highest in prop_oneof![3 => Just(6), 1 => 3..7u8],
        shapes in prop::collection::vec(prop::collection::vec(unit(), 1..8), 1..8),
    ) {
        let (payloader, depayloader, reserved) = PAIRS[pair];
        let mode = ["none", "zero-latency", if pair == 1 { "max" } else { "zero-latency" }][aggregation];
        let random = &mut Random(mtu as u64);
        let mut make = |&(kind, layer, temporal, len): &(u8, u8, u8, usize)| {
            [vec![(kind % reserved) << 1 | layer >> 5, layer << 3 | (temporal + 1)], random.bytes(len - 2)].concat()
        };
        let mut units: Vec<Vec<_>> = shapes.iter().map(|shape| shape.iter().map(&mut make).collect()).collect();
        let access_units = |units: &[Vec<Vec<u8>>]| units.iter().map(|units| nal::access_unit(units)).collect::<Vec<_>>();

        let settings = format!("mtu={mtu} aggregate-mode={mode} max-don-diff={max_don_diff} id-pres={id_pres} min-temporal-id={lowest} max-temporal-id={highest}");
        let mut rig = ElementHarness::new(&format!("{payloader} {settings}"), "");
        let packets = rig.pay(&frames(&access_units(&units)));
        prop_assert!(packets.iter().all(|packet| packet.bytes().len() <= mtu));

        for units in &mut units {
            units.retain(|unit| (lowest..=highest).contains(&((unit[1] & 7) - 1)));
        }
        units.retain(|units| !units.is_empty());
        let out = ElementHarness::with_caps(depayloader, rig.caps()).depay(&packets);
        prop_assert!(each_bytes(&out) == access_units(&units));
        prop_assert!(!flagged(out.get(1..).unwrap_or_default(), BufferFlags::CORRUPTED).contains(&true));
    }

    #[test]
    fn real_streams_keep_their_ids(
        (file, pad, pair, ids) in prop::sample::select(vec![
            ("four-tiles.v3c", "atlas_0", 0, &[0, 1, 2, 3][..]),
            ("four-tiles.v3c", "atlas_0", 1, &[0, 1, 2, 3][..]),
            ("mesh.v3c", "basemesh_0", 2, &[82, 66, 84][..]),
            ("mesh.v3c", "displacement_0", 3, &[82, 66, 84][..]),
        ]),
        mtu in 28..3000usize,
        aggregate in any::<bool>(),
        max_don_diff in 0..3u32,
        config_interval in -1..2,
        chosen in 1..8usize,
    ) {
        let ids: Vec<i32> = ids.iter().enumerate().filter(|(place, _)| chosen >> place & 1 == 1).map(|(_, &id)| id).collect();
        let list = ids.iter().map(i32::to_string).collect::<Vec<_>>().join(",");
        let mode = if aggregate { "zero-latency" } else { "none" };
        let settings = format!("mtu={mtu} aggregate-mode={mode} max-don-diff={max_don_diff} id-pres=1 ids={list} config-interval={config_interval}");
        let mut rig = ElementHarness::new(&format!("{} {settings}", PAIRS[pair].0), "");
        let packets = rig.pay(&nal::component(file, pad));
        prop_assert!(packets.iter().all(|packet| packet.bytes().len() <= mtu));
        let out = ElementHarness::with_caps(PAIRS[pair].1, rig.caps()).depay(&packets);
        let found: Vec<Vec<_>> = out.iter().map(|frame| nal::labels(frame, "ids").into_iter().filter(|&id| id >= 0).collect()).collect();
        prop_assert_eq!(found, vec![ids; if file == "mesh.v3c" { 8 } else { 6 }]);
    }
}
