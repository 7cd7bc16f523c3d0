// SPDX-License-Identifier: MPL-2.0

//! Tests of the SDP session model: parsing, serialisation and offer/answer.

use gstrtppro::sdp::{Capabilities, Session};

use rtppro_test_support::*;

/// A base64 V3C parameter set that signals codec group 1, toolset 0 and level 60.
const VPS: &str = "AQD/AAAP/zwAAAAAADwIAQ5BwAAOADjgQAADkA==";

fn offer() -> String {
    format!(
        "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=Dancer\nc=IN IP4 192.0.2.1\nt=0 0\na=group:V3C g a\n\
         a=v3cfmtp:sprop-v3c-parameter-set={VPS}\n\
         m=video 7000 RTP/AVPF 100 101\na=rtpmap:100 H264/90000\na=rtpmap:101 H265/90000\na=fmtp:100 packetization-mode=1\n\
         a=v3cfmtp:sprop-v3c-unit-type=3;sprop-v3c-atlas-id=1\na=mid:g\na=sendonly\n\
         m=application 7002 RTP/AVPF 102\na=rtpmap:102 v3c/90000\na=fmtp:102 sprop-v3c-tile-id-pres=1\n\
         a=v3cfmtp:sprop-v3c-unit-header=CAIAAA==;v3c-ptl-level-idc=60;v3c-ptl-codec-idc=1\na=mid:a\na=sendonly\n\
         a=3d-regions:102 [region_id=0,position_x=0,position_y=-5,position_z=0,size_x=1,size_y=2,size_z=3,name=Left hand]\n\
         a=rtcp-fb:* ack static-3d-regions\na=rtcp-fb:* ack 3d-viewport\na=rtcp-fb:* goog-remb\n\
         a=extmap:9/sendonly urn:ietf:params:rtp-hdrext:static-3d-regions-sent\na=extmap:3 urn:example:other\n\
         m=audio 7004 RTP/AVP 0\na=mid:sound\n"
    )
}

fn parse(text: &str) -> Session {
    init();
    Session::parse(text.as_bytes()).unwrap()
}

fn field(session: &Session, stream: usize, name: &str) -> Option<String> {
    session.streams()[stream]
        .caps
        .structure(0)
        .unwrap()
        .get(name)
        .ok()
}

fn receiver(change: impl FnOnce(&mut Capabilities)) -> Capabilities {
    let mut capabilities = Capabilities::new("192.0.2.2".parse().unwrap(), 8000);
    change(&mut capabilities);
    capabilities
}

#[test]
fn a_group_gives_its_streams() {
    let streams = parse(&offer()).streams();
    let found: Vec<_> = streams
        .iter()
        .map(|s| {
            (
                s.mid.as_deref().unwrap(),
                s.port,
                s.unit_header.unwrap().to_vec(),
                s.caps.size(),
            )
        })
        .collect();
    assert_eq!(
        found,
        [
            ("g", 7000, hex("18020000"), 2),
            ("a", 7002, hex("08020000"), 1)
        ]
    );
    let expected = format!(
        r#"application/x-rtp, media=application, payload=102, clock-rate=90000, encoding-name=V3C, sprop-v3c-tile-id-pres=(string)1,
        sprop-v3c-parameter-set="{VPS}", rtcp-fb-ack-3d-viewport=true, extmap-9="urn:ietf:params:rtp-hdrext:static-3d-regions-sent""#
    );
    assert!(
        streams[1]
            .caps
            .is_subset(&expected.replace('\n', "").parse::<gst::Caps>().unwrap()),
        "{}",
        streams[1].caps
    );
}

#[test]
fn session_level_parameters_override_media_level_in_both_draft_syntaxes() {
    let line = "m=application 9 RTP/AVP 96\na=rtpmap:96 v3c/90000\na=fmtp:96 v3c-ptl-level-idc=10\na=mid:1\n";
    for (session_level, expected) in [
        ("a=group:V3C 1", "10"),
        ("a=group:V3C 1\na=v3cfmtp:v3c-ptl-level-idc=20", "20"),
        ("a=group:v3c 1 v3c-ptl-level-idc=30;", "30"),
        ("a=group:V3C 1\na=group:V3C 2 v3c-ptl-level-idc=30", "10"),
    ] {
        assert_eq!(
            field(
                &parse(&format!("{session_level}\n{line}")),
                0,
                "v3c-ptl-level-idc"
            )
            .unwrap(),
            expected
        );
    }
}

#[test]
fn sloppily_formatted_sdp_parses_like_the_clean_version() {
    let text = offer();
    let clean = parse(&offer()).to_string();
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| {
        format!("{mark}{}", text.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(unit)
            .collect()
    };
    let mut variants: Vec<Vec<u8>> = vec![
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ];
    variants.push(format!("\u{feff}{}", text.trim_end()).into());
    for (from, to) in [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", " \n\n\t "),
        ("a=rtpmap:", "A = RtpMap : "),
        ("a=sendonly", "a=SendOnly"),
        ("V3C g", "v3c  g"),
        ("v3c/90000", "V3C /90000"),
        (";", " ; "),
        (";", ";; // and\n    "),
        (";v3c-ptl", "\n  v3c-ptl"),
        ("AAOADj", "AAOA\n    Dj"),
        ("AADkA==", "AADk\nA=="),
        ("mode=1\n", "mode=1; // one\n"),
        (",size_x", ",\n   size_x"),
        ("name=", "Name="),
        ("sendonly urn", "sendonly\n urn"),
        ("t=0 0", "t=0 0\n...\n// a note\n//another"),
        ("mode=1\n", "mode=1 // see [1]\n"),
        ("\na=rtpmap:", ";\na=rtpmap:"),
    ] {
        assert!(text.contains(from));
        variants.push(text.replace(from, to).into());
    }
    for variant in variants {
        assert_eq!(
            Session::parse(&variant)
                .map(|session| session.to_string())
                .as_ref(),
            Ok(&clean),
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
    let shouted = parse(&text.replace("sprop-v3c-unit-type", "SPROP-V3C-Unit-Type"));
    assert_eq!(shouted.streams()[0].caps, parse(&text).streams()[0].caps);
    assert_eq!(parse(&clean).to_string(), clean);
}

#[test]
fn a_parse_error_reports_its_line_and_cause() {
    init();
    for (from, to, line, cause) in [
        ("m=video 7000", "m=video 70000", 8, "port"),
        ("rtpmap:101", "rtpmap:103", 10, "payload type 103"),
        ("H264/90000", "H264", 9, "clock rate"),
        ("atlas-id=1", "atlas-id=64", 12, "from 0 to 63"),
        ("CAIAAA==", "CAIA", 18, "4 bytes"),
        ("a=mid:a", "a=mid:g", 15, "mid"),
        ("t=0 0", "hello", 5, "x=value"),
        ("size_z=3", "size_z=-3", 21, "size_z"),
        ("c=IN IP4 192.0.2.1", "c=192.0.2.1", 4, "IN IP4"),
    ] {
        let error = Session::parse(offer().replace(from, to).as_bytes()).unwrap_err();
        assert!(
            error.line() == Some(line) && error.to_string().contains(cause),
            "{to}: {error}"
        );
    }
    assert_eq!(
        Session::parse(b"v=0\ns=T\xe4nzer\n")
            .unwrap_err()
            .to_string(),
        "line 2: it is not UTF-8; save the file as UTF-8"
    );
    assert!(
        Session::parse(b"")
            .unwrap_err()
            .to_string()
            .contains("no m= line")
    );
}

#[test]
fn values_cannot_inject_sdp_lines_or_caps_fields() {
    init();
    let caps = |name: &str, value: &str| {
        gst::Caps::builder("application/x-rtp")
            .field("media", "application")
            .field("payload", 96)
            .field("clock-rate", 90000)
            .field("encoding-name", "V3C")
            .field(name, value)
            .build()
    };
    let mut session = Session::new("192.0.2.1".parse().unwrap());
    session.set_name("Tänzer\r\nm=audio 9 RTP/AVP 0");
    session
        .add(
            &caps(
                "a-3d-regions",
                "[region_id=1,size_x=1,size_y=1,size_z=1,name=x\ny]",
            ),
            9,
        )
        .unwrap();
    assert!(
        session.add(&caps("note", "1\na=inactive"), 9).is_err()
            && session.add(&caps("note", "1;tx-mode=SRST"), 9).is_err()
    );
    let text = session.to_string();
    assert!(
        text.contains("\r\ns=Tänzer  m=audio 9 RTP/AVP 0\r\n") && text.contains(",name=x_y]\r\n"),
        "{text}"
    );
    assert_eq!(
        (text.matches('\n').count(), parse(&text).streams().len()),
        (11, 1)
    );

    // A peer's `a=fmtp` parameter must not overwrite or add an unrelated caps field either.
    let peer = parse(
        "m=application 9 RTP/AVP 96\na=rtpmap:96 v3c/90000\na=fmtp:96 media=audio;extmap-1=x;a b=1;=2",
    );
    assert_eq!(
        (
            field(&peer, 0, "media").unwrap().as_str(),
            field(&peer, 0, "extmap-1")
        ),
        ("application", None)
    );
}

#[test]
fn an_answer_selects_formats_rejects_streams_and_omits_sprop_parameters() {
    let offer = parse(&offer());
    let answer = offer.answer(&receiver(|_| {}));
    let expected = "v=0\no=- 0 0 IN IP4 127.0.0.1\ns=-\nc=IN IP4 192.0.2.2\nt=0 0\na=group:V3C g a\n\
        m=video 8000 RTP/AVPF 101\na=rtpmap:101 H265/90000\na=mid:g\na=recvonly\n\
        m=application 8002 RTP/AVPF 102\na=rtpmap:102 v3c/90000\na=v3cfmtp:v3c-ptl-codec-idc=1;v3c-ptl-level-idc=60\na=mid:a\na=recvonly\n\
        a=3d-regions:102 [region_id=0,position_x=0,position_y=-5,position_z=0,size_x=1,size_y=2,size_z=3,name=Left hand]\n\
        a=rtcp-fb:* ack static-3d-regions\na=rtcp-fb:* ack 3d-viewport\n\
        a=extmap:9/recvonly urn:ietf:params:rtp-hdrext:static-3d-regions-sent\n\
        m=audio 0 RTP/AVP 0\na=mid:sound\n";
    assert_eq!(
        session::without_id(&answer.to_string()),
        expected.replace('\n', "\r\n")
    );

    let agreed = offer.accept(&parse(expected)).unwrap();
    assert_eq!(
        agreed
            .streams()
            .iter()
            .map(|s| (s.address.as_deref().unwrap(), s.port))
            .collect::<Vec<_>>(),
        [("192.0.2.2", 8000), ("192.0.2.2", 8002)]
    );
    assert_eq!(
        (
            field(&agreed, 0, "encoding-name").unwrap(),
            field(&agreed, 1, "sprop-v3c-tile-id-pres").unwrap()
        ),
        ("H265".into(), "1".into())
    );
    assert_eq!(field(&agreed, 1, "extmap-3"), None);

    let answered = |change: fn(&mut Capabilities)| offer.answer(&receiver(change)).to_string();
    assert!(
        answered(|own| own.encodings.retain(|name| name != "H265"))
            .contains("RTP/AVPF 100\r\na=rtpmap:100 H264/90000\r\na=fmtp:100 packetization-mode=1")
    );
    let subset = answered(|own| {
        own.refused = vec!["g".into()];
        own.regions = false;
    });
    assert!(
        subset.contains("a=group:V3C a\r\n")
            && subset.contains("m=video 0 ")
            && !subset.contains("regions")
    );
    assert!(answered(|own| own.codec_groups = vec![0]).contains("m=application 0 "));
    assert!(answered(|own| own.toolsets = vec![64]).contains("m=application 0 "));
}

#[test]
fn the_level_may_be_lowered_in_unicast_only() {
    let low = receiver(|own| own.max_level = 30);
    let plain = offer().replace(&format!("a=v3cfmtp:sprop-v3c-parameter-set={VPS}\n"), "");
    let answer = parse(&plain).answer(&low);
    assert_eq!(
        field(
            &parse(&plain).accept(&answer).unwrap(),
            1,
            "v3c-ptl-level-idc"
        )
        .unwrap(),
        "30"
    );
    assert!(
        parse(&offer())
            .accept(&parse(&offer()).answer(&low))
            .unwrap_err()
            .to_string()
            .contains("offer a stream of that level")
    );
    for (from, to) in [
        ("level-idc=30", "level-idc=90"),
        ("codec-idc=1", "codec-idc=2"),
    ] {
        assert!(
            parse(&plain)
                .accept(&parse(&answer.to_string().replace(from, to)))
                .unwrap_err()
                .to_string()
                .contains(&from[..9])
        );
    }

    let multicast = parse(&plain.replace("c=IN IP4 192.0.2.1", "c=IN IP4 233.252.0.1/16"));
    assert_eq!(multicast.answer(&low).streams().len(), 0);
    let answer = multicast.answer(&receiver(|_| {})).to_string();
    assert!(
        answer.contains("m=application 7002 RTP/AVPF 102\r\nc=IN IP4 233.252.0.1/16\r\n")
            && !answer.contains("a=recvonly")
    );
}

#[test]
fn bundle_is_accepted_or_declined() {
    let mut offer = parse(offer().split("m=audio").next().unwrap());
    offer.bundle();
    let ports = |bundle| {
        offer
            .accept(&offer.answer(&receiver(|own| own.bundle = bundle)))
            .unwrap()
            .streams()
            .iter()
            .map(|s| s.port)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (ports(true), ports(false)),
        (vec![8000, 8000], vec![8000, 8002])
    );
    assert_eq!(
        field(&offer, 1, "extmap-1").unwrap(),
        "urn:ietf:params:rtp-hdrext:sdes:mid"
    );
}

#[test]
fn a_declarative_session_is_taken_whole_or_not_at_all() {
    let session = parse(&offer());
    assert_eq!(session.check(&receiver(|_| {})), Ok(()));
    assert_eq!(
        session
            .check(&receiver(|own| own.max_level = 30))
            .unwrap_err()
            .to_string(),
        "line 8: v3c-ptl-level-idc=60 is above 30"
    );
    assert!(
        session
            .check(&receiver(|own| own.encodings = vec!["V3C".into()]))
            .unwrap_err()
            .to_string()
            .contains("H264 is not supported")
    );
}

#[test]
fn a_nul_within_a_line_is_refused_wherever_it_is() {
    let text = offer();
    for at in (1..text.len())
        .filter(|&at| {
            text.as_bytes()[at - 1..=at]
                .iter()
                .all(u8::is_ascii_graphic)
        })
        .skip(1)
    {
        let error =
            Session::parse(format!("{}\0{}", &text[..at], &text[at..]).as_bytes()).unwrap_err();
        assert_message_contains(&[error.to_string()], &["line", "NUL"]);
    }
}

#[test]
fn an_answer_keeps_to_the_rules_for_direction_keys_retransmission_and_time() {
    let line = |port: u16, profile: &str, more: &str| {
        format!(
            "m=application {port} RTP/{profile} 96 97\na=rtpmap:96 v3c/90000\na=rtpmap:97 rtx/90000\na=fmtp:97 apt=96\na=rtcp-fb:96 nack\n{more}\n"
        )
    };
    let key = |letter: &str| format!("AES_CM_128_HMAC_SHA1_80 inline:{}", letter.repeat(40));
    let offer = parse(&format!(
        "v=0\no=- 1 1 IN IP4 192.0.2.1\nc=IN IP4 192.0.2.1\nt=3034423619 3042462419\n{}{}{}{}",
        line(
            7000,
            "AVPF",
            "a=extmap:4096 urn:ietf:params:rtp-hdrext:sdes:mid"
        ),
        line(7002, "AVPF", "a=inactive"),
        line(7004, "SAVPF", ""),
        line(7006, "SAVPF", &format!("a=crypto:5 {}", key("A")))
    ));
    let answer = offer
        .answer(&receiver(|own| own.crypto = vec![key("B")]))
        .to_string();
    let lines: Vec<_> = answer.split("m=application ").collect();
    assert!(lines[0].contains("t=3034423619 3042462419\r\n"), "{answer}");
    assert!(
        lines[1].starts_with("8000 RTP/AVPF 96 97")
            && lines[1].contains("a=fmtp:97 apt=96")
            && lines[1].contains("a=extmap:1 "),
        "{answer}"
    );
    assert!(
        lines[2].contains("a=inactive")
            && lines[3].starts_with("0 ")
            && lines[4].contains(&format!("a=crypto:5 {}", key("B"))),
        "{answer}"
    );
    let ports = |answer: &str| {
        offer.accept(&parse(answer)).map(|agreed| {
            Vec::from_iter(
                agreed
                    .streams()
                    .iter()
                    .map(|stream| (stream.port, stream.caps.size())),
            )
        })
    };
    assert_eq!(ports(&answer).unwrap(), [(8000, 2), (8006, 2)]);
    assert_eq!(
        ports(&answer.replacen("a=recvonly", "a=inactive", 1)).unwrap(),
        [(8006, 2)]
    );
    assert!(
        ports(&answer.replace("a=crypto:5", "a=crypto:6"))
            .unwrap_err()
            .to_string()
            .contains("a=crypto")
    );

    assert!(
        ports(&answer.replacen("RTP/AVPF", "RTP/SAVPF", 1))
            .unwrap_err()
            .to_string()
            .contains("SRTP")
    );

    let plain = offer
        .answer(&receiver(|own| own.retransmission = false))
        .to_string();
    assert!(
        !plain.contains("rtx") && plain.matches("m=application 0 ").count() == 2,
        "{plain}"
    );
    assert_ne!(plain.lines().nth(1), answer.lines().nth(1));
    // By RFC 3264, section 8, a modified description keeps the session id and increments the
    // version.
    let mut changed = parse(&plain);
    changed.supersede(&offer);
    assert!(changed.to_string().contains("\r\no=- 1 2 IN "));
}
