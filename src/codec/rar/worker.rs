//! Decodes a run on a thread of its own, which waits while a few batches are unread.
//!
//! Dropping the [`Worker`] closes the channel, which fails the thread's next write and so ends it.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use super::unpack::Unpacker;
use crate::base::error::{Result, catch_panic};
use crate::codec::blockwise::BlockDecoder;

const BATCH_SIZE: usize = 256 << 10;
/// How many batches may wait in the channel.
const MAX_UNREAD: usize = 2;

/// The reader's end of the thread.
pub(super) struct Worker {
    batches: Receiver<Result<Vec<u8>>>,
}

impl Worker {
    /// Starts the thread.
    pub fn spawn(mut unpacker: Unpacker) -> Result<Self> {
        let (sender, batches) = mpsc::sync_channel(MAX_UNREAD);
        thread::Builder::new().name("rar".into()).spawn(move || {
            let mut out = BatchWriter { batch: Vec::new(), sender };
            let result = catch_panic(|| unpacker.unpack_all(&mut out));
            if let (Ok(()), Err(error)) = (out.flush(), result) {
                let _ = out.sender.send(Err(error));
            }
        })?;
        Ok(Self { batches })
    }
}

impl BlockDecoder for Worker {
    fn decode_block(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        let Ok(batch) = self.batches.recv() else { return Ok(true) };
        *out = batch?;
        Ok(false)
    }
}

/// Sends what is written to it in batches.
struct BatchWriter {
    batch: Vec<u8>,
    sender: SyncSender<Result<Vec<u8>>>,
}

impl Write for BatchWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let room = BATCH_SIZE - self.batch.len();
        let len = data.len().min(room);
        self.batch.reserve_exact(room);
        self.batch.extend_from_slice(&data[..len]);
        if len == room {
            self.flush()?;
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sender.send(Ok(std::mem::take(&mut self.batch))).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}
