//! The decoder for a caller that is handed the packed bytes, rather than reading them.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::Arc;

use parking_lot::Mutex;

use super::Decoder;
use crate::base::error::Result;
use crate::codec::Restart;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::range_coder::{INIT_BYTES, MAX_SYMBOL_BYTES};
use crate::codec::lzma::symbols::writer::Framing;
use crate::codec::pump::{BufferDecoder, StepResult};

/// Decodes an LZMA stream from buffer to buffer.
pub struct PushedDecoder {
    decoder: Decoder,
    queue: Queue,
}

/// The packed bytes that the decoder has yet to read.
#[derive(Clone, Default)]
struct Queue(Arc<Mutex<VecDeque<u8>>>);

impl Read for Queue {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.lock().read(buffer)
    }
}

impl PushedDecoder {
    pub fn new(lzma: &Lzma, size: u64) -> Result<Self> {
        let queue = Queue::default();
        let decoder = Decoder::new(Framing::Lzma, lzma, Box::new(queue.clone()), size, &Restart::default())?;
        Ok(Self { decoder, queue })
    }
}

impl BufferDecoder for PushedDecoder {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        // The decoder would take an empty queue for the end. With this much, it has a symbol to give first.
        if !input.is_empty() && self.queue.0.lock().len() < INIT_BYTES + MAX_SYMBOL_BYTES {
            self.queue.0.lock().extend(input);
            return StepResult { consumed: input.len(), produced: 0, ended: Ok(false) };
        }
        match self.decoder.read(output) {
            Ok(produced) => StepResult { consumed: 0, produced, ended: Ok(produced == 0) },
            Err(error) => StepResult { consumed: 0, produced: 0, ended: Err(error.into()) },
        }
    }
}
