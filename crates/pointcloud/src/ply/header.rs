// SPDX-License-Identifier: MPL-2.0

//! Parses the text header of a PLY file.

use super::Error;

/// Maximum size of the header in bytes.
const MAX_LEN: usize = 64 << 10;

/// The encoding of the data that follows the header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Ascii,
    LittleEndian,
    BigEndian,
}

/// The numeric type of a PLY property, with its size in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scalar {
    Signed(usize),
    Unsigned(usize),
    Float(usize),
}

impl Scalar {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "char" | "int8" => Self::Signed(1),
            "short" | "int16" => Self::Signed(2),
            "int" | "int32" => Self::Signed(4),
            "uchar" | "uint8" => Self::Unsigned(1),
            "ushort" | "uint16" => Self::Unsigned(2),
            "uint" | "uint32" => Self::Unsigned(4),
            "float" | "float32" => Self::Float(4),
            "double" | "float64" => Self::Float(8),
            _ => return None,
        })
    }

    pub fn size(self) -> usize {
        let (Self::Signed(size) | Self::Unsigned(size) | Self::Float(size)) = self;
        size
    }
}

/// An `element` declaration in a PLY header, such as the vertices or the faces.
#[derive(Debug, Default)]
pub struct Element {
    pub is_vertex: bool,
    pub count: usize,
    pub properties: Vec<(String, Scalar)>,
    /// Whether the element has a list property. List properties are not included in `properties`.
    pub has_list: bool,
}

#[derive(Debug)]
pub struct Header {
    pub format: Format,
    pub elements: Vec<Element>,
    /// The size of the header in bytes, which is also the offset of the data.
    pub len: usize,
}

impl Header {
    pub fn parse(data: &[u8]) -> Result<Self, Error> {
        let mut lines = data[..data.len().min(MAX_LEN)].split_inclusive(|&byte| byte == b'\n');
        let first = lines.next().filter(|line| line.trim_ascii_end() == b"ply");
        let mut len = first.ok_or(Error::NotPly)?.len();
        let mut format = None;
        let mut elements = Vec::<Element>::new();
        for line in lines {
            len += line.len();
            let line = String::from_utf8_lossy(line);
            let bad = || Error::BadLine(format!("{:.60}", line.trim_end()));
            let words: Vec<_> = line.split_ascii_whitespace().collect();
            match (&words[..], elements.last_mut()) {
                ([] | ["comment" | "obj_info", ..], _) => {}
                (["format", "ascii", "1.0"], _) => format = Some(Format::Ascii),
                (["format", "binary_little_endian", "1.0"], _) => {
                    format = Some(Format::LittleEndian)
                }
                (["format", "binary_big_endian", "1.0"], _) => format = Some(Format::BigEndian),
                (["element", name, count], _) => elements.push(Element {
                    is_vertex: *name == "vertex",
                    count: count.parse().map_err(|_| bad())?,
                    ..Element::default()
                }),
                (["property", "list", _, _, _], Some(element)) => element.has_list = true,
                (["property", kind, name], Some(element)) => {
                    let scalar = Scalar::named(kind).ok_or_else(bad)?;
                    element.properties.push(((*name).into(), scalar));
                }
                (["end_header"], _) => {
                    return Ok(Self {
                        format: format.ok_or(Error::Missing("format"))?,
                        elements,
                        len,
                    });
                }
                _ => return Err(bad()),
            }
        }
        Err(Error::Missing("end_header line"))
    }
}
