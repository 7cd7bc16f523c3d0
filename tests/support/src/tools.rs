// SPDX-License-Identifier: MPL-2.0

//! Wrappers for the third-party programs that serve as interoperability peers and reference
//! implementations. `scripts/test` installs the programs.

use std::process::{Command, Stdio};

use crate::data::missing;

/// Returns the program that the environment variable names, or else `name` from `PATH`. The program
/// is reported as missing if running it with the argument `probe` fails.
fn find(variable: &str, name: &str, probe: &str) -> Option<String> {
    let program = std::env::var(variable).unwrap_or_else(|_| name.into());
    let runs = Command::new(&program)
        .arg(probe)
        .output()
        .is_ok_and(|output| output.status.success());
    runs.then_some(program)
        .or_else(|| missing(&format!("{name} ({variable})")))
}

pub struct Ffmpeg(String);

impl Ffmpeg {
    pub fn for_vc2() -> Option<Self> {
        find("RTPPRO_FFMPEG", "ffmpeg", "-version").map(Self)
    }

    pub fn for_apv() -> Option<Self> {
        find("RTPPRO_APV_FFMPEG", "an ffmpeg with APV", "-version").map(Self)
    }

    /// Builds an FFmpeg command with a time limit. `arguments` is split at whitespace.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new("timeout");
        command
            .args([
                "--kill-after=5",
                "90",
                &self.0,
                "-nostdin",
                "-v",
                "error",
                "-y",
            ])
            .args(arguments.split_whitespace());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs FFmpeg and returns its stdout. FFmpeg exits with 0 even after a corrupt frame, so any
    /// output on stderr also fails the test.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> Vec<u8> {
        let output = self.command(arguments).output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }

    #[track_caller]
    pub fn frame_hashes(&self, input: &str) -> Vec<String> {
        hashes(&self.run(&format!("{input} -fps_mode passthrough -f framemd5 -")))
    }
}

pub fn hashes(framemd5: &[u8]) -> Vec<String> {
    let lines = str::from_utf8(framemd5)
        .unwrap()
        .lines()
        .filter(|line| !line.starts_with('#'));
    lines
        .map(|line| line.rsplit(' ').next().unwrap().into())
        .collect()
}

#[track_caller]
pub fn assert_distinct(hashes: &[String], count: usize) {
    assert_eq!(hashes.len(), count);
    assert_eq!(
        std::collections::BTreeSet::from_iter(hashes).len(),
        count,
        "some frames are the same"
    );
}

/// The bitstream validator of the BBC's VC-2 conformance software.
pub struct Validator(String);

impl Validator {
    pub fn find() -> Option<Self> {
        find(
            "RTPPRO_VC2_VALIDATOR",
            "vc2-bitstream-validator",
            "--version",
        )
        .map(Self)
    }

    /// Asserts that `stream` is valid, and returns its decoded pictures.
    #[track_caller]
    pub fn decode(&self, stream: &[u8], label: &str) -> Vec<Vec<u8>> {
        let scratch = crate::data::Scratch::new();
        let mut command = Command::new(&self.0);
        let output = command
            .args([
                &scratch.write("in.vc2", stream),
                "-q",
                "-o",
                &scratch.path("%d.raw"),
            ])
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{label}: {}",
            String::from_utf8_lossy(&output.stdout)
        );
        (0..)
            .map_while(|index| std::fs::read(scratch.path(&format!("{index}.raw"))).ok())
            .collect()
    }
}
