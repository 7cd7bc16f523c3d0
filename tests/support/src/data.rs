// SPDX-License-Identifier: MPL-2.0

//! Locates test files: the samples in the repository, and the external data in the directory that
//! `RTPPRO_TEST_DATA` names.

use std::io::Write;
use std::path::{Path, PathBuf};

pub fn path_of(sample: &str) -> String {
    format!("{}/../../samples/{sample}", env!("CARGO_MANIFEST_DIR"))
}

pub fn sample(name: &str) -> Vec<u8> {
    std::fs::read(path_of(name)).unwrap()
}

/// The path of a file in `tests/data`.
pub fn case_path(name: &str) -> String {
    format!("{}/../data/{name}", env!("CARGO_MANIFEST_DIR"))
}

pub fn case(name: &str) -> Vec<u8> {
    std::fs::read(case_path(name)).unwrap()
}

/// Reports that a test skips a check because the tool or file `what` is missing, and returns
/// `None`. The report bypasses the test harness's output capture. If `CI` is set, the test fails
/// instead.
pub fn missing<T>(what: &str) -> Option<T> {
    assert!(std::env::var_os("CI").is_none(), "{what} is missing");
    let test = std::thread::current();
    let line = format!(
        "LEFT OUT of {}: {what} is missing\n",
        test.name().unwrap_or("a test")
    );
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    None
}

/// Returns the location of `path` under `RTPPRO_TEST_DATA`, or reports the file as missing.
pub fn outside(path: &str) -> Option<PathBuf> {
    let found = std::env::var_os("RTPPRO_TEST_DATA").map(|root| Path::new(&root).join(path));
    found
        .filter(|path| path.exists())
        .or_else(|| missing(&format!("the outside data {path}")))
}

pub fn corpus(path: &str) -> Option<PathBuf> {
    outside(&format!("corpus/{path}"))
}

/// Lists the files with `extension` in a corpus directory and its subdirectories, and asserts that
/// there are `count` files. The list is empty if the directory is missing.
pub fn corpus_files(folder: &str, extension: &str, count: usize) -> Vec<String> {
    let mut folders: Vec<_> = corpus(folder).into_iter().collect();
    let expected = count * folders.len();
    let mut files = Vec::new();
    while let Some(folder) = folders.pop() {
        for path in folder
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().path())
        {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|found| found == extension) {
                files.push(path.display().to_string());
            }
        }
    }
    assert_eq!(files.len(), expected);
    files.sort();
    files
}

/// A temporary directory that is removed on drop.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn write(&self, name: &str, data: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), data).unwrap();
        self.path(name)
    }
}
