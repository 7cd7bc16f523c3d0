# SPDX-License-Identifier: MPL-2.0
project('gst-plugin-rtppro', version: '0.1.0', license: 'MPL-2.0', meson_version: '>= 1.0',
  default_options: ['buildtype=release'])

cargo = find_program('cargo', version: '>= 1.95')
foreach name : ['gstreamer', 'gstreamer-base', 'gstreamer-net', 'gstreamer-rtp', 'gstreamer-video']
  dependency(name + '-1.0', version: '>= 1.22', method: 'pkg-config')
endforeach

# The bindings of libavcodec are generated with libclang.
has_libav = run_command('bash', '-c', 'source "$0"; find_libav; echo "${features[@]}"', files('scripts/setup.sh'),
  check: true).stdout().strip() != ''
features = has_libav ? '--features=libav' : '--features=default'
if not get_option('pictures')
  features = '--no-default-features'
endif

manifest = meson.project_source_root() / 'Cargo.toml'
is_debug = get_option('buildtype') == 'debug'

# Cargo's list of sources becomes the target's, so that installing as root builds nothing.
build = '''
  set -e
  export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/cargo}"
  export RTPPRO_PACKAGE_ORIGIN="$8"
  "$1" build --locked --lib --manifest-path "$2" --profile "$3" "$7"
  cp "$CARGO_TARGET_DIR/$4/libgstrtppro.so" "$5"
  sed "s|^[^:]*:|$5:|" "$CARGO_TARGET_DIR/$4/libgstrtppro.d" >"$6"
'''
custom_target('rtppro',
  output: 'libgstrtppro.so',
  depfile: 'libgstrtppro.d',
  depend_files: files('Cargo.toml', 'Cargo.lock'),
  command: ['sh', '-c', build, 'sh', cargo, manifest, is_debug ? 'dev' : 'release', is_debug ? 'debug' : 'release',
    '@OUTPUT@', '@DEPFILE@', features, get_option('package-origin')],
  console: true,
  install: true,
  install_dir: get_option('libdir') / 'gstreamer-1.0')

test('cargo', find_program('scripts/test'), timeout: 3600, verbose: true)
