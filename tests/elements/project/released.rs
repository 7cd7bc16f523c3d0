// SPDX-License-Identifier: MPL-2.0

//! Checks that the plugin still provides the released public interface, which is listed in
//! `tests/data/released.tsv`.

use glib::translate::IntoGlib;
use rtppro_test_support::*;

use crate::roi::wire::four_regions;

/// Returns the remaining columns of each row of `released.tsv` whose first column is `kind`.
fn rows(kind: &str) -> Vec<Vec<&'static str>> {
    init();
    let rows: Vec<Vec<_>> = include_str!("../../data/released.tsv")
        .lines()
        .filter_map(|line| line.strip_prefix(kind)?.strip_prefix('\t'))
        .map(|fields| fields.split('\t').collect())
        .collect();
    assert!(!rows.is_empty());
    rows
}

/// Creates the element `name`, or requests a pad if `name` has the form `element.pad`.
fn object(name: &str) -> gst::Object {
    let make = |name| gst::ElementFactory::make(name).build().unwrap();
    match name.split_once('.') {
        Some((element, pad)) => make(element).request_pad_simple(pad).unwrap().upcast(),
        None => make(name).upcast(),
    }
}

#[test]
fn elements_keep_their_names_ranks_and_base_classes() {
    for row in rows("element") {
        let rank = gst::ElementFactory::find(row[0]).unwrap().rank();
        assert!(rank.into_glib() >= row[1].parse().unwrap(), "{row:?}");
        let element = object(row[0]);
        let name = element.name();
        assert_eq!(name.trim_end_matches(char::is_numeric), row[2]);
        assert!(
            element.type_().is_a(glib::Type::from_name(row[3]).unwrap()),
            "{row:?}"
        );
    }
    for row in rows("typefind") {
        assert!(
            gst::TypeFindFactory::factories()
                .iter()
                .any(|factory| factory.name() == row[0])
        );
    }
}

#[test]
fn pad_templates_keep_their_caps() {
    for row in rows("pad") {
        let element = object(row[0]).downcast::<gst::Element>().unwrap();
        let template = element.pad_template(row[1]).unwrap();
        let kind = format!("{:?} {:?}", template.direction(), template.presence());
        assert_eq!(kind.to_lowercase(), row[2..4].join(" "));
        let released: gst::Caps = row[4].parse().unwrap();
        assert!(released.is_subset(template.caps()), "{row:?}");
    }
}

fn range(spec: &glib::ParamSpec) -> Option<(f64, f64)> {
    let signed = spec.downcast_ref::<glib::ParamSpecInt>();
    let unsigned = spec.downcast_ref::<glib::ParamSpecUInt>();
    let real = spec.downcast_ref::<glib::ParamSpecDouble>();
    (signed.map(|spec| (spec.minimum().into(), spec.maximum().into())))
        .or(unsigned.map(|spec| (spec.minimum().into(), spec.maximum().into())))
        .or(real.map(|spec| (spec.minimum(), spec.maximum())))
}

#[test]
fn properties_keep_their_types_defaults_ranges_and_nicks() {
    for row in rows("property") {
        let object = object(row[0]);
        let spec = object.find_property(row[1]).unwrap();
        assert_eq!(spec.value_type().name(), row[2], "{row:?}");
        let needed = match row[3] {
            "read-only" => glib::ParamFlags::READABLE,
            "ready" => glib::ParamFlags::READWRITE,
            _ => glib::ParamFlags::READWRITE | gst::PARAM_FLAG_MUTABLE_PLAYING,
        };
        assert!(spec.flags().contains(needed), "{row:?}");
        if row[3] != "read-only" {
            let released = glib::Value::deserialize(row[4], spec.value_type()).unwrap();
            assert_eq!(
                object.property_value(row[1]).serialize().ok(),
                released.serialize().ok(),
                "{row:?}"
            );
        }
        if let [minimum, maximum] = row[5..] {
            let (low, high) = range(&spec).unwrap();
            assert!(
                low <= minimum.parse().unwrap() && high >= maximum.parse().unwrap(),
                "{row:?}"
            );
        }
    }
    for row in rows("nick") {
        let kind = object(row[0]).property_type(row[1]).unwrap();
        let class = glib::EnumClass::with_type(kind).unwrap();
        assert_eq!(
            class.value_by_nick(row[2]).map(|value| value.value()),
            row[3].parse().ok(),
            "{row:?}"
        );
    }
    for row in rows("stats") {
        let stats = object(row[0]).property::<gst::Structure>("stats");
        assert!(stats.get::<u64>(row[1]).is_ok(), "{row:?}");
    }
}

/// Sends an atlas through a payloader with `regions`, and asserts that its depayloader pushes
/// `expected` downstream and posts it.
fn assert_answers(regions: &str, requests: &[&str], expected: &str) {
    let extensions = "extmap-1=urn:ietf:params:rtp-hdrext:static-3d-regions-sent,\
        extmap-2=urn:ietf:params:rtp-hdrext:dynamic-3d-regions-sent";
    let mut sender = ElementHarness::new(&format!("rtpv3cpay regions=\"{regions}\""), "")
        .with_downstream_caps(extensions);
    for request in requests {
        let event = gst::event::CustomUpstream::new(request.parse().unwrap());
        sender.harness.push_upstream_event(event);
    }
    let mut receiver = ElementHarness::new("rtpv3cdepay", extensions);
    receiver.push(sender.finish(nal::component("four-tiles.v3c", "atlas_0")));
    let expected: gst::Structure = expected.parse().unwrap();
    let mut events = std::iter::from_fn(|| receiver.harness.try_pull_event());
    // Later releases may add fields, so only the released fields are compared.
    let has_fields = |found: &gst::StructureRef| found.is_subset(&expected);
    assert!(
        events.any(|event| event.structure().is_some_and(has_fields)),
        "{expected}"
    );
    assert!(
        receiver
            .messages()
            .elements
            .iter()
            .any(|found| has_fields(found))
    );
}

#[test]
fn events_keep_their_names_and_fields() {
    let earlier = "GstRoiRequest, type=regions, region-ids=< 3 >";
    for row in rows("request") {
        assert_answers(&four_regions(), &[earlier, row[0]], row[1]);
    }
    for row in rows("table") {
        assert_answers(row[0], &[], row[1]);
    }
}

#[test]
fn the_link_keeps_its_statistics_and_messages() {
    // Nothing is sent on the receiver's second path, so the receiver reports that path as down.
    let scratch = data::Scratch::new();
    let port = free_port();
    let mut running = TestPipeline::start(&format!(
        "multifilesrc location={} loop=true ! apvparse framerate=50/1 \
         ! rtpprosink name=rtpprosink port={port} circuit-breaker=off \
         rtpprosrc name=rtpprosrc sdp-location={} ! fakesink async=false",
        path_of("tiny.apv"),
        scratch.write("s.sdp", link::sdp("APV", &[port, port + 2]))
    ));
    running.wait_until(|running| !running.messages.elements.is_empty());
    for row in rows("link") {
        let stats = running.element(row[0]).property::<gst::Structure>("stats");
        let fields = match row[1] {
            "stats" => stats,
            "paths" => stats.get::<gst::Array>("paths").unwrap()[0].get().unwrap(),
            name => {
                let mut messages = running.messages.elements.iter();
                messages.find(|found| found.has_name(name)).unwrap().clone()
            }
        };
        assert_eq!(
            fields.value(row[2]).unwrap().type_().name(),
            row[3],
            "{row:?}"
        );
    }
}
