// SPDX-License-Identifier: MPL-2.0

//! SDP files, which a receiver may be waiting for before the sender writes them.

use std::fs::Metadata;
use std::io::Read;
use std::time::SystemTime;

use crate::base::transport::error::{Error, Result};
use crate::sdp::{MAX_LEN, Session};

/// A plain file appears whole or not at all.
pub fn write_sdp(location: &str, text: &str) -> Result<()> {
    let written = if std::fs::symlink_metadata(location).map_or(true, |found| found.is_file()) {
        glib::file_set_contents(location, text.as_bytes()).map_err(std::io::Error::other)
    } else {
        std::fs::write(location, text)
    };
    written.map_err(|cause| Error::WriteSdp {
        location: location.into(),
        cause,
    })
}

pub struct AwaitedFile {
    location: String,
    /// What it held at the last look.
    seen: Vec<u8>,
    /// When it had been written then.
    written: Option<SystemTime>,
}

impl AwaitedFile {
    pub fn new(location: String) -> Self {
        Self {
            location,
            seen: Vec::new(),
            written: None,
        }
    }

    fn content(&self) -> std::io::Result<Vec<u8>> {
        let mut data = Vec::new();
        std::fs::File::open(&self.location)?
            .take(MAX_LEN as u64 + 1)
            .read_to_end(&mut data)?;
        Ok(data)
    }

    /// Whether it now holds another description than the one that was read. It tells each change once.
    pub fn has_changed(&mut self) -> bool {
        let file = std::fs::metadata(&self.location)
            .ok()
            .filter(Metadata::is_file);
        let written = file.and_then(|file| file.modified().ok());
        std::mem::replace(&mut self.written, written) != written
            && written.is_some()
            && self.content().is_ok_and(|data| data != self.seen)
    }

    /// Why there is no description after `timeout` milliseconds.
    pub fn absence(&self, timeout: u32) -> Error {
        let location = self.location.clone();
        if std::fs::exists(&location).unwrap_or(false) {
            Error::EmptySdp { location, timeout }
        } else {
            Error::AbsentSdp { location, timeout }
        }
    }

    /// The description, once the file is there and has stopped growing.
    pub fn read(&mut self) -> Result<Option<Session>> {
        match self.content() {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::ReadSdp {
                location: self.location.clone(),
                cause,
            }),
            Ok(data) if !data.is_empty() && data != self.seen => {
                self.seen = data;
                Ok(None)
            }
            Ok(_) if self.seen.is_empty() => Ok(None),
            Ok(_) => Session::parse(&self.seen)
                .map(Some)
                .map_err(|cause| Error::BadSdpFile {
                    location: self.location.clone(),
                    cause,
                }),
        }
    }
}
