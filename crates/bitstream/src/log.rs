// SPDX-License-Identifier: MPL-2.0

//! The logging facade of the crates.
//!
//! Each stateful object has its own [`Logger`], so that a line appears under the name and the debug
//! category of the element that owns the object. The `log` crate could not do that, and its single
//! global logger belongs to the application when the plugin is linked statically.

use std::fmt;
use std::sync::Arc;

type Writer = dyn Fn(fmt::Arguments) + Send + Sync;

/// The destination of an object's debug lines. The default logger discards them.
#[derive(Clone, Default)]
pub struct Logger(Option<Arc<Writer>>);

impl Logger {
    pub fn new(write: impl Fn(fmt::Arguments) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(write)))
    }

    pub fn is_connected(&self) -> bool {
        self.0.is_some()
    }

    /// Use [`debug!`](crate::debug) to call this. The line is only formatted if the writer wants it.
    #[cold]
    pub fn write(&self, line: fmt::Arguments) {
        if let Some(write) = &self.0 {
            write(line);
        }
    }
}

impl fmt::Debug for Logger {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_tuple("Logger")
            .field(&self.is_connected())
            .finish()
    }
}

/// Logs a decision that a user might ask about, such as why a frame was dropped.
#[macro_export]
macro_rules! debug {
    ($logger:expr, $($line:tt)+) => {
        $logger.write(format_args!($($line)+))
    };
}
