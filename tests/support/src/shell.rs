// SPDX-License-Identifier: MPL-2.0

//! Runs external programs that load the built plugin library, as a user's programs would.

use std::path::PathBuf;
use std::process::Command;

use crate::data::Scratch;

/// A temporary working directory for shell scripts, with links to `samples` and to the built
/// plugin.
pub struct Shell(pub Scratch);

fn built(path: &str) -> PathBuf {
    let path = std::env::current_exe().unwrap().with_file_name(path);
    assert!(
        path.exists(),
        "{} is not built; scripts/test builds it",
        path.display()
    );
    path
}

pub fn example(name: &str) -> String {
    built(&format!("../examples/{name}")).display().to_string()
}

impl Shell {
    pub fn new() -> Self {
        let scratch = Scratch::new();
        std::fs::create_dir(scratch.path("plugins")).unwrap();
        std::os::unix::fs::symlink(
            built("libgstrtppro.so"),
            scratch.path("plugins/libgstrtppro.so"),
        )
        .unwrap();
        std::os::unix::fs::symlink(crate::path_of(""), scratch.path("samples")).unwrap();
        Self(scratch)
    }

    /// Runs a Bash script, and returns its exit code and its stdout followed by its stderr. The
    /// exit code is 124 if the script times out after `seconds`.
    pub fn run(&self, script: &str, seconds: u32) -> (i32, String) {
        let mut command = Command::new("timeout");
        command
            .args([&seconds.to_string(), "bash", "-ec", script])
            .current_dir(self.0.path(""));
        command
            .env("GST_PLUGIN_PATH", self.0.path("plugins"))
            .env("GST_REGISTRY", self.0.path("registry"));
        let output = command
            .env("G_DEBUG", "fatal-criticals")
            .env("LC_ALL", "C")
            .output()
            .unwrap();
        (
            output.status.code().unwrap_or(-1),
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into(),
        )
    }

    #[track_caller]
    pub fn succeed(&self, script: &str) -> String {
        let (code, text) = self.run(script, 90);
        assert_eq!(code, 0, "{script}\n{text}");
        text
    }
}
