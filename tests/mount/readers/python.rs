//! One Python process for all of a test's calls, since starting one costs more than the calls do.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::support::Sandbox;

/// A running `python.py`, in the sandbox's folder.
pub struct Python {
    process: Child,
    replies: BufReader<ChildStdout>,
}

impl Python {
    pub fn start(sandbox: &Sandbox) -> Self {
        let mut command = Command::new("python3");
        sandbox.prepare(&mut command).args(["-c", include_str!("python.py")]);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { replies: BufReader::new(process.stdout.take().unwrap()), process }
    }

    /// Evaluates an expression. The error is the exception that it raised.
    pub fn call(&mut self, expression: &str) -> Result<(), String> {
        writeln!(self.process.stdin.as_ref().unwrap(), "{expression}").unwrap();
        let mut reply = String::new();
        self.replies.read_line(&mut reply).unwrap();
        assert!(!reply.is_empty(), "Python crashed or hung in {expression}");
        if reply == "ok\n" { Ok(()) } else { Err(reply) }
    }
}

impl Drop for Python {
    /// Waiting closes its input, which ends it.
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
