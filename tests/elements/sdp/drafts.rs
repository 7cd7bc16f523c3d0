// SPDX-License-Identifier: MPL-2.0

//! Parses every SDP example in the Internet-Drafts, exactly as printed there.

use gstrtppro::sdp::Session;

use rtppro_test_support::*;

/// Extracts the SDP examples from the draft `name`. An example starts at an `m=` or `a=` line and
/// ends at the next line of prose.
fn examples(name: &str) -> Option<Vec<String>> {
    init();
    let text = std::fs::read_to_string(data::outside(&format!("specs/{name}"))?).unwrap();
    let is_furniture = |line: &str| {
        line.is_empty() || line.contains("[Page ") || line.starts_with("Internet-Draft")
    };
    let mut found = Vec::<String>::new();
    let mut open = false;
    for line in text
        .lines()
        .map(str::trim)
        .filter(|line| !is_furniture(line))
    {
        let is_sdp =
            ["m=", "a="].iter().any(|start| line.starts_with(start)) && !line.contains('<');
        let is_fold = open
            && !line.contains("~~")
            && line
                .split(" //")
                .next()
                .unwrap()
                .split(" [")
                .all(|part| !part.contains(' '))
            && (line.contains(['=', '/', '+', ':']) || line.len() > 40);
        if is_sdp && !open {
            found.push(String::new());
        }
        open = is_sdp || is_fold;
        if open {
            *found.last_mut().unwrap() += &format!("{line}\n");
        }
    }
    found.retain(|example| example.contains("m="));
    Some(found)
}

/// Summarises an SDP example, or returns its parse error. Each stream is shown as its port modulo
/// 10000, its encoding names and the first two bytes of its V3C unit header. A `+` follows if the
/// stream has a parameter set, and `#` with the number of regions if it has any.
fn outline(example: &str) -> String {
    let stream = |stream: &gstrtppro::sdp::Stream| {
        let names: Vec<&str> = stream
            .caps
            .iter()
            .map(|fields| fields.get("encoding-name").unwrap())
            .collect();
        let fields = stream.caps.structure(0).unwrap();
        let header = stream.unit_header.map_or(String::new(), |header| {
            format!(":{:02X}{:02X}", header[0], header[1])
        });
        let has_vps =
            fields.has_field("sprop-v3c-parameter-set") || fields.has_field("v3c-parameter-set");
        let regions = fields
            .get::<&str>("a-3d-regions")
            .map_or(String::new(), |list| {
                format!("#{}", list.matches('[').count())
            });
        format!(
            "{}/{}{header}{}{regions}",
            stream.port % 10_000,
            names.join("|"),
            if has_vps { "+" } else { "" }
        )
    };
    Session::parse(example.as_bytes()).map_or_else(
        |error| error.to_string(),
        |session| {
            session
                .streams()
                .iter()
                .map(stream)
                .collect::<Vec<_>>()
                .join(" ")
        },
    )
}

/// Asserts that the examples of the draft `name` have the `expected` outlines. An entry that begins
/// with `!` expects a parse error that contains the rest of the entry.
#[track_caller]
fn assert_outlines(name: &str, expected: &[&str]) {
    let Some(examples) = examples(name) else {
        return;
    };
    let found: Vec<_> = examples.iter().map(|example| outline(example)).collect();
    let matches = |(found, expected): (&String, &&str)| {
        expected
            .strip_prefix('!')
            .map_or(found == expected, |word| {
                found.starts_with("line ") && found.contains(word)
            })
    };
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(matches),
        "{found:#?}"
    );
}

#[test]
fn the_current_v3c_draft() {
    assert_outlines(
        "draft-ietf-avtcore-rtp-v3c-16.md",
        &[
            "9170/V3C:0800+",
            "9170/H265:1000",
            "9170/H265:2800+",
            "0/H264:1000+ 2/H264:1800+ 4/H264:2000+ 8/V3C:0800+",
            // The base64 parameter set of this example has one character too many.
            "!sprop-v3c-parameter-set",
            "0/H264|H265|H266:1000+ 2/H264|H265|H266:1800+ 4/H264|H265|H266:2000+ 6/V3C:0800+",
            "0/H264 2/H265 4/H266 6/V3C",
            "0/H264:1000 0/H264:1800 0/H264:2000 0/V3C:0800+",
            "0/H264 0/H264 0/H264 0/V3C",
        ],
    );
}

#[test]
fn the_answers_in_the_current_v3c_draft_match_its_offers() {
    let Some(examples) = examples("draft-ietf-avtcore-rtp-v3c-16.md") else {
        return;
    };
    let sessions: Vec<_> = examples[examples.len() - 4..]
        .iter()
        .map(|example| Session::parse(example.as_bytes()).unwrap())
        .collect();
    let agreed: Vec<_> = sessions
        .chunks(2)
        .map(|pair| outline(&pair[0].accept(&pair[1]).unwrap().to_string()))
        .collect();
    assert_eq!(
        agreed,
        [
            "0/H264:1000+ 2/H265:1800+ 4/H266:2000+ 6/V3C:0800+",
            "0/H264:1000 0/H264:1800 0/H264:2000 0/V3C:0800+"
        ]
    );

    let two_atlases = examples
        .iter()
        .find(|example| example.contains("=AAUH"))
        .unwrap()
        .replace("=AAUH", "=AUH");
    assert_eq!(
        outline(&two_atlases),
        "0/H264:1000+ 2/H264:1800+ 4/H264:2000+ 8/V3C:0800+ 10/H264:1002+ 12/H264:1802+ 14/H264:2002+ 18/V3C:0802+"
    );
}

#[test]
fn the_first_v3c_draft() {
    // Most examples in this draft have a parameter set with an odd number of hex digits, which is a
    // parse error.
    const ODD: &str = "!v3c-parameter-set";
    assert_outlines(
        "draft-ilola-avtcore-rtp-v3c-00.txt",
        &[
            "9170/V3C:0800",
            "9170/H265:1000",
            "!v3c-atlas-data",
            ODD,
            ODD,
            ODD,
            ODD,
            ODD,
            "6/V3C",
            ODD,
            "0/H264 0/H264 0/H264 0/V3C",
        ],
    );
}

#[test]
fn the_first_v3c_draft_parses_once_its_placeholder_values_are_fixed() {
    let Some(examples) = examples("draft-ilola-avtcore-rtp-v3c-00.txt") else {
        return;
    };
    let mended = examples
        .iter()
        .filter(|example| example.contains("AF6F00939921878"));
    let outlines: Vec<_> = mended
        .map(|example| outline(&example.replace("21878", "218780").replace(",68", ",6801")))
        .collect();
    assert_eq!(
        outlines[0],
        "0/H264:1000+ 2/H264:1800+ 4/H264:2000+ 8/V3C:0800+"
    );
    assert!(outlines[1].contains("a=fmtp is for payload type 96"));
    assert_eq!(
        outlines[2..],
        [
            "0/H265:2800+",
            "0/H264:1000+ 2/H264:1800+ 4/H264:2000+ 8/V3C:0800+ 10/H264:1002+ 12/H264:1802+ 14/H264:2002+ 18/V3C:0802+",
            "0/H264|H265|H266:1000+ 2/H264|H265|H266:1800+ 4/H264|H265|H266:2000+ 6/V3C:0800+",
            "0/H264:1000+ 0/H264:1800+ 0/H264:2000+ 0/V3C:0800+",
        ]
    );
}

#[test]
fn the_v_dmc_draft() {
    assert_outlines(
        "draft-hsyang-avtcore-rtp-vdmc-01.txt",
        &[
            "9170/BMESH:3800",
            "!GAAAABB==",
            "!GAAAABB==",
            "0/H264:2000 0/BMESH:3800 0/VDMCD:4000 0/V3C:0800+",
            "0/H264 0/BMESH 0/VDMCD 0/V3C",
        ],
    );
}

#[test]
fn the_region_drafts_lists_and_capabilities() {
    let Some(examples) = examples("draft-gudumasu-avtcore-rtp-volumetric-media-roi-00.txt") else {
        return;
    };
    assert_eq!(
        (examples.len(), outline(&examples[0]).as_str()),
        (7, "8/V3C:0800#4")
    );
    // The draft's other examples need two fixes. They use the invalid parameter set of the first
    // V3C draft, and their answers have an `a=rtpmap` for a payload type that is not on the `m=`
    // line.
    for (example, kinds, extensions) in [
        (1, 3, 0),
        (2, 3, 0),
        (3, 3, 2),
        (4, 1, 1),
        (5, 0, 1),
        (6, 0, 1),
    ] {
        let mended = examples[example]
            .replace("21878", "218780")
            .replace("50006 RTP/AVP 96", "50006 RTP/AVP 100");
        let caps = Session::parse(mended.as_bytes())
            .unwrap()
            .streams()
            .pop()
            .unwrap()
            .caps;
        let count = |prefix| {
            caps.structure(0)
                .unwrap()
                .fields()
                .filter(|name| name.starts_with(prefix))
                .count()
        };
        assert!(
            outline(&mended).ends_with("#4")
                && (count("rtcp-fb-ack-"), count("extmap-")) == (kinds, extensions),
            "{caps}"
        );
    }
}
