// SPDX-License-Identifier: MPL-2.0

//! Wraps libavcodec's decoders and encoders. Each call takes one picture and returns one picture.

use ffmpeg_next::codec::{Context, threading};
use ffmpeg_next::format::Pixel;
use ffmpeg_next::{Dictionary, Packet, decoder, encoder, frame};
use rtppro_bitstream::Chroma;

use super::picture::{Rows, Storage};
use super::{Patch, PictureFormat, Plane};

struct Frame(frame::Video);

impl Rows for Frame {
    fn row(&self, plane: usize, y: usize, len: usize) -> &[u8] {
        &self.0.data(plane)[y * self.0.stride(plane)..][..len]
    }
}

fn pixel_format(shape: PictureFormat) -> Option<Pixel> {
    let layout = match shape.chroma {
        Chroma::C400 => "gray",
        Chroma::C420 => "yuv420p",
        Chroma::C422 => "yuv422p",
        Chroma::C444 => "yuv444p",
        Chroma::C4444 => "yuva444p",
    };
    match shape.depth {
        8 => layout.parse().ok(),
        depth => format!("{layout}{depth}le").parse().ok(),
    }
}

/// Creates a codec context with slice threading. Returns `None` if `RTPPRO_LIBAV=0`, so that the
/// Rust codec libraries handle all pictures.
fn context(codec: ffmpeg_next::Codec) -> Option<Context> {
    if std::env::var_os("RTPPRO_LIBAV").is_some_and(|value| value == "0") {
        return None;
    }
    let mut context = Context::new_with_codec(codec);
    context.set_threading(threading::Config {
        count: rayon::current_num_threads(),
        ..threading::Config::kind(threading::Type::Slice)
    });
    Some(context)
}

/// Builds the codec options, with libavcodec's logging suppressed. If libavcodec fails, the Rust
/// library retries the picture and reports the cause.
fn options<'a>(more: &[(&str, String)]) -> Dictionary<'a> {
    let mut options = Dictionary::new();
    options.set("log_level_offset", "100");
    for (name, value) in more {
        options.set(name, value);
    }
    options
}

pub struct Decoder(decoder::Video);

impl Decoder {
    pub fn new(name: &str) -> Option<Self> {
        let codec = decoder::find_by_name(name)?;
        let options = options(&[("err_detect", "explode".into())]);
        context(codec)?
            .decoder()
            .open_as_with(codec, options)
            .ok()?
            .video()
            .ok()
            .map(Self)
    }

    /// Decodes the concatenation of `parts` as one packet. Returns `None` if decoding fails or the
    /// picture does not match `shape`.
    pub fn decode(&mut self, parts: &[&[u8]], shape: PictureFormat) -> Option<Patch> {
        let mut packet = Packet::new(parts.iter().map(|part| part.len()).sum());
        let mut room = packet.data_mut()?;
        for part in parts {
            std::io::Write::write_all(&mut room, part).ok()?;
        }
        self.0.send_packet(&packet).ok()?;
        let mut frame = frame::Video::empty();
        self.0.receive_frame(&mut frame).ok()?;
        let is_right = (frame.width(), frame.height(), Some(frame.format()))
            == (shape.width, shape.height, pixel_format(shape));
        is_right.then(|| Patch {
            shape,
            chroma_depth: shape.depth,
            origin: (0, 0),
            is_field: false,
            storage: Storage::Lent(Box::new(Frame(frame))),
        })
    }
}

pub struct Encoder {
    context: encoder::video::Encoder,
    frame: frame::Video,
    shape: PictureFormat,
    count: i64,
}

impl Encoder {
    /// Opens the encoder called `name` with a target size of `len` bytes per picture.
    pub fn new(
        name: &str,
        shape: PictureFormat,
        len: usize,
        settings: &[(&str, String)],
    ) -> Option<Self> {
        let codec = encoder::find_by_name(name)?;
        let format = pixel_format(shape)?;
        let mut context = context(codec)?.encoder().video().ok()?;
        context.set_width(shape.width);
        context.set_height(shape.height);
        context.set_format(format);
        context.set_time_base((1, 1));
        context.set_bit_rate(8 * len);
        let context = context.open_as_with(codec, options(settings)).ok()?;
        Some(Self {
            context,
            frame: frame::Video::new(format, shape.width, shape.height),
            shape,
            count: 0,
        })
    }

    pub fn encode(&mut self, planes: &[Plane]) -> Option<Packet> {
        for (index, plane) in planes.iter().enumerate() {
            let (width, height) = self.shape.plane_size(index);
            let stride = self.frame.stride(index);
            let len = width << usize::from(self.shape.depth > 8);
            for (to, from) in self
                .frame
                .data_mut(index)
                .chunks_mut(stride)
                .zip(plane.data.chunks(plane.stride))
                .take(height)
            {
                to[..len].copy_from_slice(&from[..len]);
            }
            // Clamp samples to the bit depth, because larger values would overrun the encoder's
            // tables.
            if self.shape.depth > 8 {
                let mask = ((1u32 << self.shape.depth) - 1) as u16;
                for sample in self.frame.data_mut(index).as_chunks_mut().0 {
                    *sample = u16::from_le_bytes(*sample).min(mask).to_le_bytes();
                }
            }
        }
        self.count += 1;
        self.frame.set_pts(Some(self.count));
        self.context.send_frame(&self.frame).ok()?;
        let mut packet = Packet::empty();
        self.context
            .receive_packet(&mut packet)
            .ok()
            .map(|()| packet)
    }
}
