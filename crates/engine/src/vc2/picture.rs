// SPDX-License-Identifier: MPL-2.0

//! Reassembles the slices of one VC-2 picture, and conceals lost slices.

use std::sync::Arc;

use rtppro_bitstream::Error;
use rtppro_bitstream::vc2::{Format, PARSE_INFO_LEN, SliceLayout, TransformParameters};

use super::header::PacketSlices;
use super::writer::StreamWriter;
use crate::Output;

/// The size in bytes of the headers that precede the slices in a fragment data unit.
const FRAGMENT_OVERHEAD: usize = PARSE_INFO_LEN + 12;

/// A run of consecutive slices in a frame's data: the index of the first slice, the number of
/// slices and the byte offset.
#[derive(Debug, Clone, Copy)]
struct SliceRun {
    first: u32,
    count: u32,
    at: usize,
}

/// Records the byte offsets of a picture's slices in the frame's data, so that they can be reused
/// for concealment.
#[derive(Debug)]
pub struct SliceMap {
    format: Format,
    parameters: TransformParameters,
    runs: Vec<SliceRun>,
}

impl SliceMap {
    /// Returns whether the map covers every slice of the picture. Slices are recorded only while
    /// concealment is enabled, and it may have been enabled in the middle of the picture.
    pub fn is_whole(&self) -> bool {
        self.runs.iter().map(|run| run.count).sum::<u32>() == self.parameters.layout.count()
    }
}

/// A picture of the previous frame, whose slices replace lost slices in the picture with the same
/// field parity.
#[derive(Debug)]
pub struct ReferencePicture {
    pub data: Arc<Vec<u8>>,
    pub map: SliceMap,
}

impl ReferencePicture {
    pub fn run_count(&self) -> usize {
        self.map.runs.len()
    }

    fn is_compatible_with(&self, picture: &SliceMap) -> bool {
        let shape = |f: &Format| (f.size, f.chroma, f.bit_depth, f.pictures_are_fields);
        shape(&self.map.format) == shape(&picture.format)
            && self.map.parameters.shares_slices_with(&picture.parameters)
    }

    fn slices_from(&self, index: u32) -> impl Iterator<Item = &[u8]> {
        let layout = self.map.parameters.layout;
        let runs = &self.map.runs;
        let runs = &runs[runs.partition_point(|run| run.first + run.count <= index)..];
        let skipped = runs.first().map_or(0, |run| index - run.first);
        let of_run = move |run: &SliceRun| {
            let mut rest = &self.data[run.at..];
            (0..run.count).map_while(move |_| rest.split_off(..layout.slice_len(rest)?))
        };
        runs.iter().flat_map(of_run).skip(skipped as usize)
    }
}

/// The writer, buffer and output that a picture's slices are written to, and the reference pictures
/// for concealment.
#[derive(Debug)]
pub struct PictureOutput<'a> {
    pub writer: &'a mut StreamWriter,
    pub data: &'a mut Vec<u8>,
    pub out: &'a mut Output<Format>,
    /// The reference picture for each field, or `None` if concealment is disabled.
    pub references: Option<&'a [Option<ReferencePicture>; 2]>,
}

/// The reason why slices could not be added to a picture.
#[derive(Debug)]
pub enum PictureError {
    /// The packet is malformed and is dropped, but reassembly of the picture can continue.
    Packet(Error),
    /// The picture cannot be completed, for the reason that the log is given.
    Picture(&'static str),
}

/// The reassembly state of one VC-2 picture, which is a progressive frame or a field.
#[derive(Debug)]
pub struct Picture {
    pub number: u32,
    pub map: SliceMap,
    /// The picture's transform parameters were lost, so the parameters of the previous picture are
    /// used.
    pub parameters_assumed: bool,
    pub concealed: bool,
    /// At least one packet was lost since the start of the picture.
    pub after_gap: bool,
    next_slice: u32,
    /// The first bytes of a slice that continues in the next packet.
    partial_slice: Vec<u8>,
}

impl Picture {
    /// Starts a picture. `rest` holds the bytes that followed the transform parameters in their
    /// packet, and is `None` if that packet was lost.
    pub fn new(
        number: u32,
        format: Format,
        parameters: TransformParameters,
        rest: Option<&[u8]>,
        expected_runs: usize,
    ) -> Self {
        Self {
            number,
            map: SliceMap {
                format,
                parameters,
                runs: Vec::with_capacity(expected_runs),
            },
            parameters_assumed: rest.is_none(),
            concealed: false,
            after_gap: rest.is_none(),
            next_slice: 0,
            partial_slice: rest.unwrap_or_default().to_vec(),
        }
    }

    pub fn parameters(&self) -> &TransformParameters {
        &self.map.parameters
    }

    pub fn layout(&self) -> SliceLayout {
        self.map.parameters.layout
    }

    pub fn is_second_field(&self) -> bool {
        self.map.format.is_second_field(self.number)
    }

    pub fn is_complete(&self) -> bool {
        self.next_slice == self.layout().count()
    }

    #[inline]
    fn append(
        &mut self,
        count: u16,
        data: &[u8],
        target: &mut PictureOutput,
    ) -> Result<(), PictureError> {
        if !target
            .out
            .admits(target.data.len() + FRAGMENT_OVERHEAD + data.len())
        {
            return Err(PictureError::Picture("it exceeds max-unit-size"));
        }
        let first = self.next_slice;
        let layout = self.layout();
        target
            .writer
            .slices(layout, first, count, data, target.data);
        self.next_slice += u32::from(count);
        if target.references.is_some() {
            let at = target.data.len() - data.len();
            self.map.runs.push(SliceRun {
                first,
                count: count.into(),
                at,
            });
        }
        Ok(())
    }

    /// Adds the slices of one packet. `unaligned_slices` records across calls that the sender
    /// behaves like FFmpeg, which splits a picture at arbitrary byte positions and marks every
    /// packet as holding only the first slice.
    #[inline]
    pub fn add(
        &mut self,
        slices: PacketSlices,
        unaligned_slices: &mut bool,
        target: &mut PictureOutput,
    ) -> Result<(), PictureError> {
        let PacketSlices { count, x, y, data } = slices;
        let layout = self.layout();
        let exact = layout.whole_slices(data, count.into()) == (count.into(), data.len());
        if (count, x, y) != (1, 0, 0) {
            *unaligned_slices = false;
            self.partial_slice.clear();
        } else if !exact
            || self.next_slice > 0
            || !self.partial_slice.is_empty()
            || *unaligned_slices
        {
            *unaligned_slices = true;
            return self.add_bytes(data, target);
        }

        let first = layout.index(x, y).filter(|&first| first >= self.next_slice);
        let first = first.filter(|first| first + u32::from(count) <= layout.count());
        let invalid = |field, value: u16| PictureError::Packet(Error::Invalid(field, value.into()));
        let first = first.ok_or(invalid("next VC-2 slice row", y))?;
        if !exact {
            return Err(invalid("number of VC-2 slices for the bytes sent", count));
        }
        self.conceal_up_to(first, target)?;
        self.append(count, data, target)
    }

    /// Adds payload bytes that are not aligned to slice boundaries. After packet loss the next
    /// slice boundary cannot be found, so the rest of the picture is treated as lost.
    fn add_bytes(&mut self, data: &[u8], target: &mut PictureOutput) -> Result<(), PictureError> {
        if self.after_gap {
            return target
                .references
                .map(drop)
                .ok_or(PictureError::Picture("a packet from its middle is missing"));
        }
        if !target.out.admits(self.partial_slice.len() + data.len()) {
            return Err(PictureError::Picture("it exceeds max-unit-size"));
        }
        let mut partial_slice = std::mem::take(&mut self.partial_slice);
        partial_slice.extend_from_slice(data);
        let left = (self.layout().count() - self.next_slice).min(u16::MAX.into());
        let (count, len) = self.layout().whole_slices(&partial_slice, left);
        if count > 0 {
            self.append(count as u16, &partial_slice[..len], target)?;
            partial_slice.drain(..len);
        }
        if self.is_complete() && !partial_slice.is_empty() {
            target
                .out
                .malformed("it has more bytes than the slices of its VC-2 picture");
            return Err(PictureError::Picture("its slices are malformed"));
        }
        self.partial_slice = partial_slice;
        Ok(())
    }

    /// Conceals the missing slices before slice index `end`, using slices of the reference picture
    /// if it is compatible and empty slices otherwise.
    #[inline]
    pub fn conceal_up_to(
        &mut self,
        end: u32,
        target: &mut PictureOutput,
    ) -> Result<(), PictureError> {
        if self.next_slice == end {
            return Ok(());
        }
        let reason = if end == self.layout().count() {
            "its last slices are missing"
        } else if self.next_slice == 0 {
            "its first slices are missing"
        } else {
            "slices from its middle are missing"
        };
        let references = target.references.ok_or(PictureError::Picture(reason))?;
        let reference = references[usize::from(self.is_second_field())].as_ref();
        let reference = reference.filter(|reference| reference.is_compatible_with(&self.map));
        let layout = self.layout();
        let first = self.next_slice;
        let mut stale = reference.into_iter().flat_map(|reference| {
            let from = reference.map.parameters.layout;
            reference.slices_from(first).map(move |slice| (slice, from))
        });
        self.concealed = true;
        let mut slice = Vec::new();
        while self.next_slice < end {
            slice.clear();
            match stale.next() {
                Some((old, from)) => layout.write_slice(old, from, &mut slice),
                None => layout.write_empty_slice(&mut slice),
            }
            if !target
                .out
                .charge_concealment(FRAGMENT_OVERHEAD + slice.len())
            {
                return Err(PictureError::Picture(
                    "too much of it is missing to conceal",
                ));
            }
            self.append(1, &slice, target)?;
        }
        Ok(())
    }
}
