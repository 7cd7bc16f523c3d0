// SPDX-License-Identifier: MPL-2.0

//! Checks that the documentation matches the plugin: its pipelines and examples run, the tests that
//! it cites exist, and every element and property is documented.

use std::path::{Path, PathBuf};

use rtppro_test_support::shell::{Shell, example};
use rtppro_test_support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub fn files_below(path: PathBuf) -> Vec<PathBuf> {
    path.read_dir().map_or(vec![path], |entries| {
        entries
            .flat_map(|entry| files_below(entry.unwrap().path()))
            .collect()
    })
}

fn texts(places: &[&str]) -> Vec<String> {
    let files = places
        .iter()
        .flat_map(|place| files_below(Path::new(ROOT).join(place)));
    files
        .filter_map(|file| std::fs::read_to_string(file).ok())
        .collect()
}

fn pipelines(text: &str) -> Vec<String> {
    let text = text.replace("\n//! ", "\n");
    let blocks = text
        .split("```sh\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned());
    blocks
        .filter(|block| block.starts_with("gst-launch-1.0"))
        .collect()
}

#[test]
fn every_pipeline_runs() {
    let shell = Shell::new();
    let blocks = texts(&["README.md", "docs", "src"])
        .iter()
        .flat_map(|text| pipelines(text))
        .collect::<Vec<_>>();
    assert!(blocks.len() > 25);
    shell.succeed("gst-inspect-1.0 rtppro");
    for block in blocks {
        // Tests run without a display, and a live source needs a buffer limit to reach EOS.
        let block = block
            .replace("autovideosink", "fakesink sync=true")
            .replace(
                "videotestsrc is-live",
                "videotestsrc num-buffers=45 is-live",
            );
        let first = free_port();
        let script = (0..24).fold(
            ["rtpv3csink ", "rtpprosink "]
                .iter()
                .fold(block, |text, sink| {
                    text.replace(sink, &format!("{sink}port=5004 "))
                }),
            |text, step| {
                text.replace(
                    &format!("port={}", 5004 + step),
                    &format!("port={}", first + step),
                )
            },
        );
        let (code, text) = if script.contains("udpsrc") {
            run_until_data_flows(&shell, &script, first)
        } else {
            let wait = "for job in $(jobs -p); do wait $job; done";
            shell.run(&format!("rm -f *.sdp; {script}\n{wait}"), 60)
        };
        assert!(
            code == 0 && !text.contains("ERROR") && text.contains("PLAYING"),
            "{script}\n{text}"
        );
    }
}

/// Runs a pipeline that has a `udpsrc`, and therefore never reaches EOS, until data flows. A
/// receiving pipeline is sent a sample on `port` and must write a frame. A sending pipeline must
/// send a packet to `port`.
fn run_until_data_flows(shell: &Shell, script: &str, port: u16) -> (i32, String) {
    let senders = [
        ("=APV", "720p.apv ! apvparse framerate=30/1 ! rtpapvpay"),
        ("=VC2", "progressive.vc2 ! vc2parse ! rtpvc2hqpay"),
    ];
    let output = shell.0.path("out.apv");
    std::fs::write(&output, "").unwrap();
    let step = if let Some((_, sender)) = senders.iter().find(|(name, _)| script.contains(name)) {
        format!(
            "gst-launch-1.0 -q filesrc location=samples/{sender} ! udpsink host=127.0.0.1 port={port}"
        )
    } else {
        let socket = std::net::UdpSocket::bind(("127.0.0.1", port)).unwrap();
        std::thread::spawn(move || {
            socket.recv(&mut [0; 2000]).unwrap();
            std::fs::write(output, "a packet").unwrap();
        });
        "sleep 0.1".into()
    };
    let script = script.replace("! fakesink", "! filesink location=out.apv");
    let script = script.trim_end();
    shell.run(
        &format!("{script} &\nuntil [ -s out.apv ]; do {step}; done; kill $! 2>/dev/null || true"),
        60,
    )
}

fn factories() -> Vec<gst::ElementFactory> {
    init();
    gst::Registry::get()
        .features_by_plugin("rtppro")
        .into_iter()
        .filter_map(|feature| feature.downcast().ok())
        .collect()
}

#[test]
fn every_element_is_in_the_readme_and_has_a_pipeline_in_its_source() {
    let readme = texts(&["README.md"]).concat();
    let sources = texts(&["src"]);
    assert_eq!(factories().len(), 31);
    for name in factories().iter().map(|factory| factory.name()) {
        let opens = |text: &&String| {
            text.lines().any(|line| {
                line.starts_with("//! # ") && line.split([' ', ',']).any(|word| word == name)
            })
        };
        assert!(
            readme.contains(&format!("`{name}`"))
                && sources
                    .iter()
                    .find(opens)
                    .is_some_and(|text| !pipelines(text).is_empty()),
            "{name}"
        );
    }
}

#[test]
fn every_property_has_a_blurb_a_mutability_flag_and_its_stated_default() {
    let mutable = gst::PARAM_FLAG_MUTABLE_READY
        | gst::PARAM_FLAG_MUTABLE_PAUSED
        | gst::PARAM_FLAG_MUTABLE_PLAYING;
    for element in factories()
        .iter()
        .map(|factory| factory.create().build().unwrap())
    {
        for spec in element
            .list_properties()
            .iter()
            .filter(|spec| spec.owner_type() == element.type_())
        {
            let label = format!("{} {}", element.name(), spec.name());
            assert!(
                spec.blurb().is_some_and(|blurb| blurb.len() > 30),
                "{label}"
            );
            if spec.flags().contains(glib::ParamFlags::WRITABLE) {
                assert!(spec.flags().intersects(mutable), "{label}");
                assert_eq!(
                    element.property_value(spec.name()).serialize().ok(),
                    spec.default_value().serialize().ok(),
                    "{label}"
                );
            }
        }
    }
}

#[test]
fn every_test_that_the_documentation_names_exists() {
    let pages = texts(&["docs"]).concat();
    let names: Vec<_> = pages
        .split('`')
        .skip(1)
        .step_by(2)
        .filter_map(|code| code.rsplit_once("::"))
        .map(|(module, test)| (module.rsplit(' ').next().unwrap(), test.trim()))
        .filter(|(_, test)| test.matches('_').count() > 1 && !test.contains(['=', ':', '(', '{']))
        .collect();
    assert!(names.len() > 100);
    for (module, test) in names {
        let file = module.replace("::", "/");
        let source =
            std::fs::read_to_string(format!("{ROOT}/tests/elements/{file}.rs")).unwrap_or_default();
        assert!(source.contains(&format!("fn {test}(")), "{module}::{test}");
    }
}

#[test]
fn the_examples_run() {
    let shell = Shell::new();
    assert!(
        shell
            .succeed(&format!("{} samples/hdr.apv", example("app_elements")))
            .contains("4 of 4")
    );
    let agreed = shell.succeed(&example("offer_answer"));
    assert!(
        agreed
            .lines()
            .last()
            .is_some_and(|line| line.contains("port 6002") && line.contains("H264")),
        "{agreed}"
    );
    let answer = shell.succeed(&format!(
        "{ROOT}/examples/request_region.py {}",
        free_port()
    ));
    assert!(
        answer.contains("[0, 1, 2, 3]") && answer.contains("[0, 2]"),
        "{answer}"
    );
    let moves = shell.succeed(&format!("{} {}", example("viewport"), free_port()));
    assert!(
        [
            "duck       [0]",
            "toadstool  [1]",
            "fir        [2]",
            "rocket     [3]"
        ]
        .iter()
        .all(|line| moves.contains(line)),
        "{moves}"
    );
}

#[test]
fn a_missing_stock_element_is_named_with_its_package() {
    init();
    let shell = Shell::new();
    let core = gst::Registry::get()
        .find_plugin("coreelements")
        .unwrap()
        .filename()
        .unwrap();
    std::os::unix::fs::symlink(core, shell.0.path("plugins/libgstcoreelements.so")).unwrap();
    for (pipeline, package) in [
        (
            "filesrc location=samples/mesh.v3c ! rtpv3csink",
            "gstreamer1.0-plugins-good",
        ),
        (
            "rtpv3csrc sdp-location=s.sdp ! fakesink",
            "gstreamer1.0-plugins-good",
        ),
    ] {
        let (code, text) = shell.run(
            &format!("GST_PLUGIN_SYSTEM_PATH= gst-launch-1.0 {pipeline}"),
            60,
        );
        assert!(code != 0 && text.contains(package), "{text}");
    }
}
