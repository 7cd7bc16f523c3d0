// SPDX-License-Identifier: MPL-2.0

fn main() {
    gst_plugin_version_helper::info();

    // A distribution sets this to the address that `gst-inspect-1.0` shows as the origin.
    println!("cargo::rerun-if-env-changed=RTPPRO_PACKAGE_ORIGIN");
    let origin = std::env::var("RTPPRO_PACKAGE_ORIGIN").ok();
    let origin = origin.filter(|origin| !origin.is_empty());
    let origin = origin.as_deref().unwrap_or("Unknown package origin");
    println!("cargo::rustc-env=RTPPRO_PACKAGE_ORIGIN={origin}");
}
