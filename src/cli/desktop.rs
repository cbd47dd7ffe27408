//! Desktop integration, for a mount that a file manager started and whose standard error nobody sees.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::base::error::{Cause, Error};

/// Shows `directory` in the file manager, without waiting for it.
pub fn open_directory(directory: &Path) {
    let mut command = Command::new("xdg-open");
    command.arg(directory).stdin(Stdio::null());
    // It may last as long as the window does.
    let _ = std::thread::Builder::new().spawn(move || {
        if let Err(error) = command.status() {
            log::warn!("xdg-open: {error}");
        }
    });
}

/// Shows `error` as a desktop notification.
pub fn notify(error: &Error) {
    let summary = match error.cause {
        Cause::Unsaved => "packfs could not save",
        Cause::Conflict => "packfs met a conflict",
        _ => "packfs could not mount",
    };
    // The body is read as markup, and notify-send reads backslashes as escapes.
    let body = error
        .to_string()
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('\\', "\\\\");
    let mut command = Command::new("notify-send");
    command.args(["--app-name=packfs", "--urgency=critical", "--icon=dialog-error", "--", summary, &body]);
    if let Err(error) = command.stdin(Stdio::null()).status() {
        log::warn!("notify-send: {error}");
    }
}
