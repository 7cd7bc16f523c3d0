// SPDX-License-Identifier: MPL-2.0

//! Checks the module dependency rules of `docs/architecture.md` that the compiler does not enforce.

use std::path::{Path, PathBuf};

use crate::project::documented::files_below;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Returns each source file of `package`: its path below `src`, and its code without comments.
fn sources(package: &Path) -> Vec<(String, String)> {
    let root = package.join("src");
    let read = |file: PathBuf| {
        let text = std::fs::read_to_string(&file).unwrap();
        let code = text
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"));
        let name = file.strip_prefix(&root).unwrap().with_extension("");
        (
            name.display().to_string(),
            code.collect::<Vec<_>>().join("\n"),
        )
    };
    files_below(root.clone()).into_iter().map(read).collect()
}

/// Returns the module paths that `code` refers to through `crate::` or `super::`.
fn imports(file: &str, code: &str) -> Vec<String> {
    let module = Path::new(file.trim_end_matches("/mod"));
    let paths = code.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
    let resolve = |path: &str| match path.replace("::", "/").split_once('/')? {
        ("crate", rest) => Some(rest.to_owned()),
        ("super", rest) => Some(module.with_file_name(rest).display().to_string()),
        _ => None,
    };
    paths.filter_map(resolve).collect()
}

#[test]
fn shared_code_imports_no_element_and_the_link_no_session_bin() {
    let is_in = |path: &str, folders: &[&str]| {
        let path = Path::new(path);
        folders.iter().any(|folder| path.starts_with(folder))
    };
    for (file, code) in sources(Path::new(ROOT)) {
        let forbidden: &[&str] = if is_in(&file, &["base", "sdp"]) {
            &["apv", "link", "pointcloud", "session", "v3c", "vc2", "vdmc"]
        } else if is_in(&file, &["link"]) {
            &["session"]
        } else {
            &[]
        };
        for import in imports(&file, &code) {
            assert!(!is_in(&import, forbidden), "{file} imports {import}");
        }
    }
}

#[test]
fn no_two_files_import_each_other() {
    let crates = Path::new(ROOT).join("crates").read_dir().unwrap();
    let crates = crates.map(|entry| entry.unwrap().path());
    let names = |imports: &[String], file: &str| {
        imports
            .iter()
            .any(|import| Path::new(import).starts_with(file))
    };
    let mut checked = 0;
    for package in crates.chain([PathBuf::from(ROOT)]) {
        let files: Vec<_> = sources(&package)
            .into_iter()
            .map(|(file, code)| (imports(&file, &code), file))
            .collect();
        checked += files.len();
        for (imports, file) in &files {
            for (other_imports, other) in files.iter().filter(|(_, other)| other != file) {
                assert!(
                    !(names(imports, other) && names(other_imports, file)),
                    "{file} and {other}"
                );
            }
        }
    }
    assert!(checked > 200);
}
