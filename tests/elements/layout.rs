// SPDX-License-Identifier: MPL-2.0

//! The sources keep to the layers of `docs/architecture.md`.

use std::path::{Path, PathBuf};

use crate::documented::files_below;

/// From the top down. GStreamer's types end after `sdp`.
const LAYERS: [&str; 9] = [
    "elements",
    "elements/base",
    "sdp",
    "net",
    "rtp",
    "roi",
    "engine",
    "codec",
    "bitstream",
];

fn layer_of(path: &str) -> Option<usize> {
    LAYERS
        .iter()
        .rposition(|layer| Path::new(path).starts_with(layer))
}

/// Each file's path below `src`, and its code without comments.
fn sources() -> Vec<(String, String)> {
    let root = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("src");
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

/// The paths that a file names through `crate` or `super`.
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
fn imports_point_down_and_gstreamer_stays_at_the_top() {
    for (file, code) in sources() {
        let Some(layer) = layer_of(&file) else {
            assert_eq!(file, "lib");
            continue;
        };
        for import in imports(&file, &code) {
            assert!(
                layer_of(&import).is_none_or(|other| other >= layer),
                "{file} imports {import}"
            );
        }
        assert!(
            layer <= 2 || !(code.contains("gst::") || code.contains("glib::")),
            "{file}"
        );
    }
}

#[test]
fn no_two_files_import_each_other() {
    let files: Vec<_> = sources()
        .into_iter()
        .map(|(file, code)| (imports(&file, &code), file))
        .collect();
    let names = |imports: &[String], file: &str| {
        imports
            .iter()
            .any(|import| Path::new(import).starts_with(file))
    };
    assert!(files.len() > 100);
    for (imports, file) in &files {
        for (other_imports, other) in files.iter().filter(|(_, other)| other != file) {
            assert!(
                !(names(imports, other) && names(other_imports, file)),
                "{file} and {other}"
            );
        }
    }
}
