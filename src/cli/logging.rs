//! Messages: to standard error, and to syslog once the process has become a daemon.

use std::ffi::CString;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use log::{Level, LevelFilter, Log, Metadata, Record};

/// Whether messages go to syslog rather than to standard error.
static IN_BACKGROUND: AtomicBool = AtomicBool::new(false);

/// Sends log records to [`emit`]. The `env_logger` inside only reads `RUST_LOG` and decides what passes.
struct Logger(env_logger::Logger);

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if self.0.matches(record) {
            emit(record.level(), &record.args().to_string());
        }
    }

    fn flush(&self) {}
}

/// Installs the logger and the panic hook. `verbosity` is how many times `-v` was given.
pub fn start(verbosity: u8) {
    let (own_level, fuser_level) = match verbosity {
        0 => (LevelFilter::Warn, LevelFilter::Off),
        1 => (LevelFilter::Info, LevelFilter::Off),
        _ => (LevelFilter::Debug, LevelFilter::Debug),
    };
    let logger = env_logger::Builder::new()
        .filter_level(own_level)
        .filter_module("fuser", fuser_level)
        .parse_default_env()
        .build();
    log::set_max_level(logger.filter());
    let _ = log::set_boxed_logger(Box::new(Logger(logger)));
    std::panic::set_hook(Box::new(|panic| emit(Level::Error, &format!("internal error: {panic}"))));
}

/// Sends all later messages to syslog.
pub fn switch_to_syslog() {
    // SAFETY: syslog keeps the pointer, and the string is static.
    unsafe { libc::openlog(c"packfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    IN_BACKGROUND.store(true, Relaxed);
}

/// Writes a message, whatever the log level. It is escaped, so that it is always one line.
pub fn emit(level: Level, message: &str) {
    let line = crate::base::text::Escaped(message.as_bytes()).to_string();
    if !IN_BACKGROUND.load(Relaxed) {
        // A closed terminal must not take the mount with it, as `eprintln!` would.
        let _ = super::progress::without_bar(|| {
            std::io::stderr().write_all(format!("packfs: {line}\n").as_bytes())
        });
        return;
    }
    let priority = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let line = CString::new(line).unwrap_or_default();
    // SAFETY: the format takes one string, and gets one that ends in a zero.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), line.as_ptr()) };
}
