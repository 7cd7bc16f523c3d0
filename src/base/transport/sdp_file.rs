// SPDX-License-Identifier: MPL-2.0

//! Writes and polls SDP files. A receiver may start before the sender has written the file.

use std::fs::Metadata;
use std::io::Read;
use std::time::SystemTime;

use crate::base::transport::error::{Error, Result};
use crate::sdp::{MAX_LEN, Session};

/// Writes `text` to `location`. A regular file is replaced atomically, so a reader never sees a
/// partial SDP. Other targets, such as FIFOs and symbolic links, are written in place.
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

/// An SDP file that a receiver polls, first until it appears and then for changes.
pub struct PolledSdpFile {
    location: String,
    /// The file's contents when [`Self::read`] last read it.
    last_contents: Vec<u8>,
    /// The file's modification time when [`Self::has_changed`] last checked it.
    written: Option<SystemTime>,
}

impl PolledSdpFile {
    pub fn new(location: String) -> Self {
        Self {
            location,
            last_contents: Vec::new(),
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

    /// Returns whether the file's contents now differ from the SDP that was read. Each modification
    /// of the file is reported only once.
    pub fn has_changed(&mut self) -> bool {
        let file = std::fs::metadata(&self.location)
            .ok()
            .filter(Metadata::is_file);
        let written = file.and_then(|file| file.modified().ok());
        std::mem::replace(&mut self.written, written) != written
            && written.is_some()
            && self.content().is_ok_and(|data| data != self.last_contents)
    }

    /// Returns the error for a file that is still missing or empty after `timeout` milliseconds.
    pub fn absence(&self, timeout: u32) -> Error {
        let location = self.location.clone();
        if std::fs::exists(&location).unwrap_or(false) {
            Error::EmptySdp { location, timeout }
        } else {
            Error::AbsentSdp { location, timeout }
        }
    }

    /// Polls the file. Returns the parsed SDP once two consecutive calls have read the same
    /// non-empty contents, and `None` until then.
    pub fn read(&mut self) -> Result<Option<Session>> {
        match self.content() {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::ReadSdp {
                location: self.location.clone(),
                cause,
            }),
            Ok(data) if !data.is_empty() && data != self.last_contents => {
                self.last_contents = data;
                Ok(None)
            }
            Ok(_) if self.last_contents.is_empty() => Ok(None),
            Ok(_) => Session::parse(&self.last_contents)
                .map(Some)
                .map_err(|cause| Error::BadSdpFile {
                    location: self.location.clone(),
                    cause,
                }),
        }
    }
}
