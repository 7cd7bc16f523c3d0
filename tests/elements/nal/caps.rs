// SPDX-License-Identifier: MPL-2.0

//! Tests of the media type parameters of the NAL-based formats in caps and SDP, and of their
//! negotiation.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::nal::{self, of_hex};
use rtppro_test_support::*;

/// A V3C parameter set from the V3C RTP draft, in base64. It signals codec group 1, toolset 0,
/// reconstruction profile 255 and level 60.
const VPS_64: &str = "AQD/AAAP/zwAAAAAADwIAQ5BwAAOADjgQAADkA==";
const VPS_16: &str = "0100FF00000FFF3C00000000003C08010E41C0000E0038E040000390";
const PROFILE: &str = "v3c-ptl-level-idc=60;v3c-ptl-tier-flag=0;v3c-ptl-codec-idc=1;v3c-ptl-toolset-idc=0;v3c-ptl-rec-idc=255";

/// Returns the caps fields that identify a V3C component: its unit header and the parameter set.
fn component_fields(header: &str) -> String {
    format!("v3c-unit-header=(buffer){header}, v3c-parameter-set=(buffer){VPS_16}")
}

fn send(mut rig: ElementHarness) -> (ElementHarness, Vec<Packet>) {
    let packets = rig.pay(&frames(&[of_hex(&[
        "0201 000000000000000000000000000000000000",
    ])]));
    (rig, packets)
}

/// Returns the sorted `a=fmtp` parameters and the `a=v3cfmtp` value that GStreamer's SDP library
/// generates from the payloader's caps.
fn sdp_lines(rig: &ElementHarness) -> (Vec<String>, Option<String>) {
    let mut media = gst_sdp::SDPMedia::new();
    media.set_media_from_caps(&rig.caps()).unwrap();
    let fmtp = media
        .attribute_val("fmtp")
        .map_or("", |line| line.strip_prefix("96 ").unwrap());
    (sorted(fmtp), media.attribute_val("v3cfmtp").map(Into::into))
}

fn sorted(list: &str) -> Vec<String> {
    let mut items: Vec<_> = list.split_terminator(';').map(String::from).collect();
    items.sort();
    items
}

const FROM_UPSTREAM: &str = r#"sprop-v3c-atlas-data="SAGq,SgG7", v3c-common-atlas-data="6001CC", sprop-v3c-sei="WgEB", unknown=1"#;

#[test]
fn the_current_spec_uses_fmtp_and_v3cfmtp_with_base64() {
    let (rig, _) = send(ElementHarness::new(
        "rtpv3cpay ids=0,2 id-pres=1 max-don-diff=4",
        &format!("{}, {FROM_UPSTREAM}", component_fields("08020000")),
    ));
    let fmtp = "sprop-v3c-tile-id=0,2;sprop-v3c-tile-id-pres=1;sprop-v3c-atlas-data=SAGq,SgG7;sprop-v3c-common-atlas-data=YAHM;sprop-v3c-sei=WgEB";
    let v3cfmtp = format!(
        "sprop-v3c-unit-header=CAIAAA==;sprop-v3c-parameter-set={VPS_64};{PROFILE};sprop-max-don-diff=4"
    );
    assert_eq!(sdp_lines(&rig), (sorted(fmtp), Some(v3cfmtp)));
}

#[test]
fn draft_00_uses_only_fmtp_with_base16() {
    let (rig, _) = send(ElementHarness::new(
        "rtpv3cpay spec=draft-00 ids=0,2 id-pres=1",
        &format!("{}, {FROM_UPSTREAM}", component_fields("08020000")),
    ));
    let fmtp = format!(
        "v3c-unit-header=08020000;v3c-parameter-set={VPS_16};{PROFILE};sprop-max-don-diff=1;tx-mode=MRST;\
         v3c-tile-id=0,2;v3c-tile-id-pres=1;v3c-atlas-data=4801AA,4A01BB;v3c-common-atlas-data=6001CC;v3c-sei=5A0101"
    );
    assert_eq!(sdp_lines(&rig), (sorted(&fmtp), None));
    assert_eq!(
        sdp_lines(&send(ElementHarness::new("rtpv3cpay spec=draft-00", "")).0),
        (sorted("tx-mode=SRST"), None)
    );
    assert_eq!(
        send(ElementHarness::new(
            "rtpv3cpay spec=draft-00 tx-mode=mrmt",
            ""
        ))
        .0
        .field("tx-mode")
        .unwrap(),
        "MRMT"
    );
}

#[test]
fn mesh_streams_have_their_own_parameters() {
    // The level is the seventh byte after the NAL unit header of each sequence parameter set: 0x3C
    // (60) for the basemesh and 0x42 (66) for the displacements.
    for (element, pad, header, fields, fmtp) in [
        (
            "rtpbmeshpay lod=2 ids=66,84 id-pres=2",
            "basemesh_0",
            "38000000",
            r#"bmesh-toolset-idc=5, bmesh-lod=9, sprop-bmesh-sei="SAEB""#,
            "bmesh-codec-idc=0;bmesh-level-idc=60;bmesh-lod=2;bmesh-seq-set=0;bmesh-tier-flag=0;bmesh-toolset-idc=5;\
             sprop-bmesh-sei=SAEB;sprop-bmesh-sm-id=66,84;sprop-bmesh-sm-id-pres=2",
        ),
        (
            "rtpvdmcdpay ids=82 id-pres=1",
            "displacement_0",
            "40000000",
            r#"vdmcd-codec-idc=3, vdmcd-lod=1, sprop-vdmcd-sei="SAEB""#,
            "vdmcd-codec-idc=3;vdmcd-level-idc=66;vdmcd-lod=1;vdmcd-seq-set=0;vdmcd-tier-flag=0;vdmcd-toolset-idc=0;\
             sprop-vdmcd-sei=SAEB;sprop-vdmcd-id=82;sprop-vdmcd-id-pres=1",
        ),
    ] {
        let mut rig =
            ElementHarness::new(element, &format!("{}, {fields}", component_fields(header)));
        rig.pay(&nal::component("mesh.v3c", pad));
        let v3cfmtp = format!(
            "sprop-v3c-unit-header={};sprop-v3c-parameter-set={VPS_64};{PROFILE}",
            data_encoding::BASE64.encode(&hex(header))
        );
        assert_eq!(sdp_lines(&rig), (sorted(fmtp), Some(v3cfmtp)));
    }
}

#[test]
fn a_depayloader_reads_every_spelling_and_a_plain_field_wins() {
    init();
    let expected: gst::Caps = format!("application/x-v3c-atlas, {}", component_fields("08820000"))
        .parse()
        .unwrap();
    assert_eq!(
        ElementHarness::new("rtpv3cdepay", "v3c-unit-header=08000000")
            .field("v3c-unit-header")
            .unwrap(),
        "08000000"
    );
    for fields in [
        format!(
            r#"a-v3cfmtp="sprop-v3c-unit-header=CIIAAA==; sprop-v3c-parameter-set={VPS_64}; future=1;""#
        ),
        format!(r#"v3c-unit-header=(string)08820000, v3c-parameter-set=(string){VPS_16}"#),
        format!(r#"v3c-unit-header="CIIAAA==", v3c-parameter-set="{VPS_64}""#),
        format!(
            r#"sprop-v3c-unit-type=1, sprop-v3c-vps-id=1, v3c-atlas-id=(string)1, v3c-parameter-set="{VPS_64}""#
        ),
        format!(
            r#"a-v3cfmtp="sprop-v3c-unit-header=CAAAAA==;sprop-v3c-parameter-set={VPS_64}", v3c-unit-header=(string)08820000"#
        ),
    ] {
        let mut rig = ElementHarness::new("rtpv3cdepay", &fields);
        assert_eq!(
            (rig.caps(), rig.messages().warnings.len()),
            (expected.clone(), 0),
            "{fields}"
        );
    }
    let video_parts = "v3c-unit-type=4, v3c-attr-idx=127, v3c-attr-part-idx=1, v3c-map-idx=2, v3c-aux-video-flag=1";
    assert_eq!(
        ElementHarness::new("rtpv3cdepay", video_parts)
            .field("v3c-unit-header")
            .unwrap(),
        "2001fc25"
    );
    let rig = ElementHarness::new(
        "rtpbmeshdepay",
        r#"sprop-bmesh-id="66,82", bmesh-lod=(string)2"#,
    );
    assert_eq!(
        ["bmesh-sm-id", "bmesh-lod"].map(|name| rig.field(name).unwrap()),
        ["66,82", "2"]
    );
}

#[test]
fn an_invalid_value_is_an_error_if_it_affects_parsing_and_is_otherwise_ignored() {
    for (element, name, value) in [
        ("rtpv3cdepay", "sprop-max-don-diff", "32768"),
        ("rtpv3cdepay", "sprop-max-don-diff", "-1"),
        ("rtpv3cdepay", "v3c-tile-id-pres", "3"),
        ("rtpv3cdepay", "tx-mode", "SOME"),
        ("rtpbmeshdepay", "sprop-bmesh-sm-id-pres", "yes"),
        ("rtpvdmcddepay", "sprop-vdmcd-id-pres", "1.0"),
    ] {
        let mut rig = ElementHarness::new(element, &format!("{name}=(string){value}"));
        assert_eq!(
            (
                rig.feed(&[Packet::new(0, true, "0201 0000")]).len(),
                rig.flow
            ),
            (0, Err(gst::FlowError::NotNegotiated))
        );
        assert_message_contains(&rig.messages().errors, &[name, value]);
    }
    let out_of_range = [
        ("sprop-v3c-unit-type", "0"),
        ("sprop-v3c-vps-id", "16"),
        ("sprop-v3c-atlas-id", "64"),
        ("sprop-v3c-attr-idx", "128"),
        ("sprop-v3c-attr-part-idx", "32"),
        ("sprop-v3c-map-idx", "16"),
        ("sprop-v3c-aux-video-flag", "2"),
        ("v3c-ptl-level-idc", "256"),
        ("v3c-ptl-codec-idc", "128"),
        ("v3c-ptl-toolset-idc", "256"),
        ("v3c-ptl-rec-idc", "256"),
        ("v3c-parameter-set", "AF6F00939921878"),
        ("v3c-ptl-tier-flag", "2"),
        ("v3c-unit-header", "GAAAABB=="),
        ("sprop-v3c-parameter-set", "#"),
        ("sprop-v3c-tile-id", "1,x"),
        ("sprop-bmesh-sei", "SA=="),
        ("bmesh-seq-set", "16"),
    ];
    for (name, value) in out_of_range {
        let mut rig = ElementHarness::new("rtpbmeshdepay", &format!(r#"{name}=(string)"{value}""#));
        assert_eq!(rig.depay(&[Packet::new(0, true, "0201 00")]).len(), 1);
        assert_message_contains(&rig.messages().warnings, &[name, value, "ignored"]);
    }
}

#[test]
fn downstream_selects_the_payload_type_spec_version_id_field_and_don() {
    for asked in [
        "payload=110, tx-mode=SRST, v3c-tile-id-pres=(string)1, sprop-max-don-diff=(string)7",
        "payload=110, tx-mode={SRST,MRST}, sprop-v3c-tile-id-pres=1, sprop-max-don-diff=[7,9]",
        r#"payload=110, tx-mode=SRST, a-v3cfmtp="v3c-tile-id-pres=1;sprop-max-don-diff=7""#,
    ] {
        let (rig, packets) = send(
            ElementHarness::new("rtpv3cpay mtu=28", &component_fields("08000000"))
                .with_downstream_caps(asked),
        );
        assert_eq!(
            (packets[0].payload_type, &packets[0].payload[..7]),
            (110, &hex("7401 81 0000 0000")[..]),
            "{asked}"
        );
        let mut depayloader = ElementHarness::with_caps("rtpv3cdepay", rig.caps());
        assert_eq!(depayloader.depay(&packets)[0].size(), 24);
        assert_eq!(depayloader.field("v3c-unit-header").unwrap(), "08000000");
    }
    let (rig, _) = send(
        ElementHarness::new("rtpv3cpay id-pres=2", "")
            .with_downstream_caps(r#"sprop-v3c-tile-id-pres=(string){1,2}"#),
    );
    assert_eq!(rig.field("sprop-v3c-tile-id-pres").unwrap(), "2");
    assert_eq!(
        send(ElementHarness::new("rtpvdmcdpay", "").with_downstream_caps("encoding-name=DISP"))
            .0
            .field("encoding-name")
            .unwrap(),
        "DISP"
    );
    let (rig, _) = send(
        ElementHarness::new("rtpv3cpay", &component_fields("08020000"))
            .with_downstream_caps("sprop-v3c-unit-type=1, sprop-v3c-atlas-id=1"),
    );
    assert!(!rig.field("a-v3cfmtp").unwrap().contains("unit-header"));
}

#[test]
fn a_conflict_names_the_parameter() {
    let identity = component_fields("08000000");
    for (element, input, asked, named) in [
        (
            "rtpv3cpay id-pres=0",
            "",
            "sprop-v3c-tile-id-pres=1",
            "sprop-v3c-tile-id-pres",
        ),
        (
            "rtpbmeshpay id-pres=2",
            "",
            "sprop-bmesh-sm-id-pres=1",
            "sprop-bmesh-sm-id-pres",
        ),
        (
            "rtpv3cpay max-don-diff=2",
            "",
            "sprop-max-don-diff=3",
            "sprop-max-don-diff",
        ),
        (
            "rtpv3cpay",
            "reordered=true",
            "sprop-max-don-diff=0",
            "sprop-max-don-diff",
        ),
        (
            "rtpv3cpay",
            "",
            "sprop-max-don-diff=40000",
            "sprop-max-don-diff",
        ),
        ("rtpv3cpay spec=draft-16", "", "tx-mode=SRST", "tx-mode"),
        ("rtpv3cpay tx-mode=mrst", "", "tx-mode=SRST", "tx-mode"),
        (
            "rtpv3cpay ids=1",
            "",
            "sprop-v3c-tile-id=(string)2",
            "sprop-v3c-tile-id",
        ),
        (
            "rtpv3cpay",
            &identity,
            "sprop-v3c-unit-type=6",
            "v3c-unit-header",
        ),
        (
            "rtpv3cpay",
            &identity,
            "v3c-ptl-level-idc=30",
            "v3c-ptl-level-idc",
        ),
        (
            "rtpv3cpay",
            &identity,
            "v3c-ptl-codec-idc=2",
            "v3c-ptl-codec-idc",
        ),
        ("rtpv3cpay", "", "clock-rate=48000", "clock-rate"),
        ("rtpv3cpay", "", "encoding-name=H265", "encoding-name"),
        (
            "rtpv3cpay aggregate-mode=max",
            "",
            "payload=96",
            "aggregate-mode",
        ),
        ("rtpv3cpay ids=one", "", "payload=96", "ids"),
        (
            "rtpv3cpay min-temporal-id=2 max-temporal-id=1",
            "",
            "payload=96",
            "min-temporal-id",
        ),
    ] {
        let (mut rig, packets) =
            send(ElementHarness::new(element, input).with_downstream_caps(asked));
        assert_eq!(
            (packets.len(), rig.flow),
            (0, Err(gst::FlowError::NotNegotiated)),
            "{element} {asked}"
        );
        assert_message_contains(&rig.messages().errors, &[named]);
    }
}

#[test]
fn a_reordered_stream_is_sent_with_decoding_order_numbers() {
    assert_eq!(
        send(ElementHarness::new("rtpv3cpay", "reordered=true"))
            .0
            .field("a-v3cfmtp")
            .unwrap(),
        "sprop-max-don-diff=1"
    );
    let mut buffer = timed(of_hex(&["0201 AA"]), FRAME);
    buffer.make_mut().set_dts(ClockTime::ZERO);
    assert_eq!(pay("rtpv3cpay", &[buffer])[0].payload, hex("0201 0000 AA"));
}

#[test]
fn a_new_vps_id_changes_nothing_and_a_new_vps_is_a_warning() {
    let send = |name| {
        run(&format!(
            "filesrc location={} ! v3cdemux framerate=30/1 name=d d.atlas_0 ! rtpv3cpay",
            path_of(name)
        ))
        .succeed()
    };
    let same = send("point-cloud.v3c");
    assert_eq!(
        (same.track("out").caps.len(), same.messages.warnings.len()),
        (1, 0)
    );
    assert_message_contains(
        &send("growing-atlas.v3c").messages.warnings,
        &["parameter set has changed"],
    );
}

#[test]
fn stock_sdpdemux_configures_the_depayloaders() {
    for (file, pad, payloader) in [
        (
            "four-tiles.v3c",
            "atlas_0",
            "rtpv3cpay id-pres=2 max-don-diff=1 aggregate-mode=zero-latency",
        ),
        (
            "four-tiles.v3c",
            "atlas_0",
            "rtpv3cpay spec=draft-00 id-pres=1 max-don-diff=1 aggregate-mode=max",
        ),
        (
            "mesh.v3c",
            "basemesh_0",
            "rtpbmeshpay id-pres=1 max-don-diff=1",
        ),
    ] {
        let scratch = Scratch::new();
        let port = free_port();
        let source = format!(
            "filesrc location={} ! v3cdemux framerate=25/1 name=d d.{pad} ! {payloader}",
            path_of(file)
        );
        let caps: gst::Caps = run(&source).succeed().track("out").caps.remove(0).into();
        let mut media = gst_sdp::SDPMedia::new();
        media.set_media_from_caps(&caps).unwrap();
        media.set_proto("RTP/AVP");
        media.set_port_info(port.into(), 1);
        let sdp = format!(
            "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n{}",
            media.as_text().unwrap()
        );

        let depayloader = payloader.split(' ').next().unwrap().replace("pay", "depay");
        let mut receiver = TestPipeline::start(&format!(
            "filesrc location={} ! sdpdemux name=s ! {depayloader} ! fakesink name=out",
            scratch.write("s.sdp", sdp)
        ));
        let demuxer = receiver.element("s").downcast::<gst::Bin>().unwrap();
        let listening = || {
            demuxer
                .iterate_all_by_element_factory_name("udpsrc")
                .into_iter()
                .flatten()
                .filter(|source| source.current_state() == gst::State::Playing)
                .count()
        };
        receiver.wait_until(|_| listening() == 2);
        TestPipeline::start(&format!("{source} ! udpsink host=127.0.0.1 port={port}")).succeed();
        receiver.wait_until(|receiver| receiver.out().len() >= 6);
        assert_eq!(
            each_bytes(&receiver.out()),
            each_bytes(&nal::component(file, pad))
        );
        assert!(receiver.track("out").caps[0].has_field("v3c-parameter-set"));
    }
}
