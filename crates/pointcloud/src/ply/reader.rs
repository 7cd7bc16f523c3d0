// SPDX-License-Identifier: MPL-2.0

//! Reads the vertices of a PLY file. Faces and other elements are ignored.

use std::borrow::Cow;

use super::header::{Element, Format, Header, Scalar};
use super::vertex::{GREY, Vertex, pack};
use super::{Error, MAX_POINTS};

/// The PLY properties that make up a [`Vertex`], in the order in which they are stored.
const VERTEX_PROPERTIES: [(&str, Scalar); 6] = [
    ("x", Scalar::Float(4)),
    ("y", Scalar::Float(4)),
    ("z", Scalar::Float(4)),
    ("red", Scalar::Unsigned(1)),
    ("green", Scalar::Unsigned(1)),
    ("blue", Scalar::Unsigned(1)),
];

/// A cursor over the property values that follow the PLY header.
struct ValueReader<'a> {
    format: Format,
    rest: &'a [u8],
}

impl<'a> ValueReader<'a> {
    /// Consumes the next value and returns it unparsed, as ASCII text or binary bytes.
    fn take(&mut self, scalar: Scalar) -> Result<&'a [u8], Error> {
        let mut len = scalar.size();
        if self.format == Format::Ascii {
            self.rest = self.rest.trim_ascii_start();
            let end = self.rest.iter().position(u8::is_ascii_whitespace);
            len = end.unwrap_or(self.rest.len()).max(1);
        }
        self.rest.split_off(..len).ok_or(Error::Truncated)
    }

    fn read(&mut self, scalar: Scalar) -> Result<f64, Error> {
        let bytes = self.take(scalar)?;
        let append = |number: u64, &byte| number << 8 | u64::from(byte);
        let bits = match self.format {
            Format::Ascii => {
                let number = str::from_utf8(bytes)
                    .ok()
                    .and_then(|text| text.parse().ok());
                return number.ok_or(Error::NotANumber);
            }
            Format::LittleEndian => bytes.iter().rev().fold(0, append),
            Format::BigEndian => bytes.iter().fold(0, append),
        };
        Ok(match scalar {
            Scalar::Unsigned(_) => bits as f64,
            Scalar::Signed(size) => ((bits << (64 - 8 * size)) as i64 >> (64 - 8 * size)) as f64,
            Scalar::Float(4) => f32::from_bits(bits as u32).into(),
            Scalar::Float(_) => f64::from_bits(bits),
        })
    }

    fn skip(&mut self, element: &Element) -> Result<(), Error> {
        // An element without properties consumes no data, so the file size would not limit the loop
        // over its count.
        if !element.properties.is_empty() {
            for _ in 0..element.count {
                for (_, scalar) in &element.properties {
                    self.take(*scalar)?;
                }
            }
        }
        Ok(())
    }

    fn vertices(mut self, element: &Element) -> Result<Cow<'a, [Vertex]>, Error> {
        let properties = element
            .properties
            .iter()
            .map(|(name, scalar)| (name.as_str(), *scalar));
        if self.format == Format::LittleEndian && properties.clone().eq(VERTEX_PROPERTIES) {
            let vertices = self.rest.as_chunks().0.get(..element.count);
            return vertices.map(Cow::Borrowed).ok_or(Error::Truncated);
        }
        let fields: Vec<_> = properties
            .map(|(name, scalar)| {
                (
                    VERTEX_PROPERTIES
                        .iter()
                        .position(|property| property.0 == name),
                    scalar,
                )
            })
            .collect();
        if !(0..3).all(|axis| fields.iter().any(|field| field.0 == Some(axis))) {
            return Err(Error::Missing("x, y and z"));
        }
        let vertex = |_| {
            let mut position = [0.0; 3];
            let mut colour = GREY;
            for &(field, scalar) in &fields {
                match field {
                    None => drop(self.take(scalar)?),
                    Some(axis @ ..3) => position[axis] = self.read(scalar)? as f32,
                    Some(field) => colour[field - 3] = colour_to_u8(self.read(scalar)?, scalar),
                }
            }
            Ok(pack(position, colour))
        };
        (0..element.count).map(vertex).collect()
    }
}

/// Converts a colour component of type `scalar` to 8 bits. Floats range from 0 to 1.
fn colour_to_u8(colour: f64, scalar: Scalar) -> u8 {
    match scalar {
        Scalar::Float(_) => (colour * 255.0 + 0.5) as u8,
        Scalar::Unsigned(2) => (colour / 256.0) as u8,
        _ => colour as u8,
    }
}

/// Parses a complete PLY file and returns its vertices. The vertices are borrowed from `file` if
/// they already have the [`Vertex`] layout, as in the files that this crate writes.
pub fn read(file: &[u8]) -> Result<Cow<'_, [Vertex]>, Error> {
    let header = Header::parse(file)?;
    let mut values = ValueReader {
        format: header.format,
        rest: &file[header.len..],
    };
    for element in &header.elements {
        match element {
            _ if element.has_list && element.count > 0 => return Err(Error::List),
            _ if !element.is_vertex => values.skip(element)?,
            _ if element.count > MAX_POINTS => return Err(Error::TooManyPoints(element.count)),
            _ => return values.vertices(element),
        }
    }
    Err(Error::Missing("vertex element"))
}
