//! Zstandard (RFC 8878). Readers restart at frames.
//!
//! The encoder writes one frame however many threads it has, since some readers stop after the first.

use std::io::{self, Write};

use zstd::zstd_safe::zstd_sys::{ZSTD_EndDirective, ZSTD_ErrorCode};
use zstd::zstd_safe::{
    self, CCtx, CParameter, DCtx, DParameter, ErrorCode, FrameHeader, FrameHeaderStatus, FrameType, InBuffer,
    OutBuffer,
};

use super::budget::Charge;
use super::members::{MemberDecoder, MultiMemberDecoder};
use super::pump::{StepResult, pump};
use super::restart::RestartTracker;
use super::{EncodeContext, Input, Output, Restart, Restarts, Sink};
use crate::base::error::{Error, Result};
use crate::base::limits::check_size;
use crate::base::memory::{check_available, out_of_memory, spare_memory};
use crate::base::parallel::Cores;

/// The Magic_Number of a Zstandard frame (section 3.1.1).
const FRAME_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

/// The Magic_Number of a skippable frame (section 3.1.2). The low four bits of the first byte may have
/// any value.
const SKIPPABLE_MAGIC: [u8; 4] = [0x50, 0x2a, 0x4d, 0x18];

/// The largest window that libzstd takes.
const MAX_WINDOW_LOG: u32 = if usize::BITS > 32 { 31 } else { 30 };

/// The largest window of levels 1 to 19. Only long-distance matching makes use of more.
const MAX_LEVEL_WINDOW_LOG: u8 = 23;

/// The least input that libzstd gives to one of its threads.
const MIN_JOB_SIZE: u64 = 512 << 10;

/// For levels 1 to 22, libzstd's window log, and the MiB of its match tables, rounded up.
#[rustfmt::skip]
const LEVELS: [(u8, u64); 22] = [
    (19, 1), (20, 1), (21, 1), (21, 2), (21, 3), (21, 3), (21, 5), (21, 5), (22, 10), (22, 20), (22, 20),
    (22, 40), (22, 32), (22, 48), (22, 64), (22, 32), (23, 48), (23, 48), (23, 80), (25, 160), (26, 320),
    (27, 640),
];

/// The size of content up to which libzstd takes its parameters from other tables than [`LEVELS`].
const SMALL_CONTENT: u64 = 256 << 10;

/// Covers what an encoder holds for one block: input, sequences, prices and output.
const BLOCK_BUFFERS: u64 = 2 << 20;

/// The stack of each of libzstd's threads, which is the C library's default.
const WORKER_STACK: u64 = 8 << 20;

/// Decodes the frames from the restart point `from` on, at which `input` starts.
pub(super) fn decoder(input: Input, from: &Restart, restarts: &Restarts, charge: Charge) -> Result<Input> {
    if !from.state.is_empty() {
        return Err(Restart::damaged());
    }
    let mut context = DCtx::try_create().ok_or_else(|| charge.budget.out_of_memory_error())?;
    context.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG)).map_err(damaged)?;
    Ok(pump(input, MultiMemberDecoder::new(FrameDecoder { context, header: None, charge }, from, restarts)))
}

/// Decodes one frame at a time with libzstd.
struct FrameDecoder {
    context: DCtx<'static>,
    /// The part of a header that has come. It is held back until its window is charged.
    header: Option<Vec<u8>>,
    charge: Charge,
}

impl FrameDecoder {
    /// Calls `ZSTD_decompressStream` once.
    fn run(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        let (mut input, mut output) = (InBuffer::around(input), OutBuffer::around(output));
        let ended = match self.context.decompress_stream(&mut output, &mut input) {
            Ok(wanted) => Ok(wanted == 0),
            Err(code) if is_out_of_memory(code) => Err(self.charge.budget.out_of_memory_error()),
            Err(code) => Err(damaged(code)),
        };
        StepResult { consumed: input.pos(), produced: output.pos(), ended }
    }

    /// Gathers the Frame_Header (section 3.1.1.1). Once it is whole, charges the frame's memory and
    /// passes it to libzstd.
    fn read_header(&mut self, mut header: Vec<u8>, input: &[u8]) -> StepResult {
        let mut consumed = 0;
        let ended = loop {
            match zstd_safe::get_frame_header(&header) {
                Ok(FrameHeaderStatus::Complete(fields)) => {
                    break self.charge_frame(&fields).and_then(|()| self.run(&header, &mut []).ended);
                }
                Ok(FrameHeaderStatus::Incomplete { .. }) if consumed == input.len() => {
                    self.header = Some(header);
                    break Ok(false);
                }
                Ok(FrameHeaderStatus::Incomplete { .. }) => {
                    header.push(input[consumed]);
                    consumed += 1;
                }
                Err(code) => break Err(damaged(code)),
            }
        };
        StepResult { consumed, produced: 0, ended }
    }

    /// Charges what libzstd allocates for a frame: a packed block, and the window with two more.
    fn charge_frame(&mut self, header: &FrameHeader) -> Result<()> {
        if header.frameType == FrameType::ZSTD_skippableFrame {
            return Ok(());
        }
        check_size("a zstd frame's window", header.windowSize, 1 << MAX_WINDOW_LOG)?;
        let block = u64::from(header.blockSizeMax);
        // An unknown content size is `u64::MAX`.
        self.charge.raise_to(block + header.frameContentSize.min(header.windowSize + 2 * block))
    }
}

impl MemberDecoder for FrameDecoder {
    const FORMAT: &str = "zstd";

    fn may_start(magic: &[u8]) -> bool {
        FRAME_MAGIC.starts_with(magic)
            || (magic[0] & 0xf0 == SKIPPABLE_MAGIC[0] && SKIPPABLE_MAGIC[1..].starts_with(&magic[1..]))
    }

    fn begin(&mut self, magic: &[u8]) -> Result<()> {
        self.header = Some(magic.to_vec());
        Ok(())
    }

    /// Feeds libzstd in one call and drains it in another, since a call that fails does not report what
    /// it wrote.
    fn decode_step(&mut self, input: &[u8], output: &mut [u8], _: &mut RestartTracker) -> StepResult {
        if let Some(header) = self.header.take() {
            return self.read_header(header, input);
        }
        let fed = self.run(input, &mut []);
        match fed.ended {
            Ok(false) => StepResult { consumed: fed.consumed, ..self.run(&[], output) },
            _ => fed,
        }
    }
}

/// How to write a frame.
#[derive(Clone, Copy, Debug)]
pub struct FrameOptions {
    pub level: u8,
    /// The base-2 logarithm of Window_Size. `None` leaves it to the level.
    pub window_log: Option<u8>,
    /// Whether the frame ends with a Content_Checksum.
    pub checksum: bool,
    /// The Frame_Content_Size for the header, which must be exact.
    pub content_size: Option<u64>,
}

impl FrameOptions {
    /// What the `zstd` program writes from a pipe.
    pub fn new(level: u8) -> Self {
        Self { level, window_log: None, checksum: true, content_size: None }
    }

    /// The frame of a zip member of exactly `size` bytes. It has no checksum, as the zip has its own.
    pub(super) fn for_zip(level: u8, size: u64) -> Self {
        Self { level, window_log: None, checksum: false, content_size: Some(size) }
    }

    /// The most memory that libzstd takes for the frame on this many threads.
    ///
    /// It fits its window and tables to the content only if it is told the size.
    pub(super) fn encoder_memory(&self, threads: usize) -> u64 {
        let (level_window_log, tables) = LEVELS[usize::from(self.level).clamp(1, LEVELS.len()) - 1];
        let window_log = self.window_log.unwrap_or(level_window_log).min(MAX_WINDOW_LOG as u8);
        let content = self.content_size.and_then(u64::checked_next_power_of_two).unwrap_or(u64::MAX);
        let window = content.min(1 << window_log);
        // The tables for small content are chosen apart, and may be larger than the level's.
        let tables = if content <= SMALL_CONTENT { 16 * content } else { (tables << 20).min(16 * window) };
        let per_thread = tables + BLOCK_BUFFERS;
        let is_long = self.window_log.is_some_and(|log| log > MAX_LEVEL_WINDOW_LOG);
        let shared = window + if is_long { window / 2 } else { 0 };
        if threads == 1 {
            return shared + per_thread;
        }
        // Each thread has a job's input and output, and about three more of each are in the queue.
        let job = if is_long { 8 << level_window_log } else { (4 * window).max(1 << 20) };
        let threads = threads as u64;
        shared + threads * (per_thread + WORKER_STACK) + 2 * (threads + 3) * job
    }

    /// The most threads of `cores` that keep within their budget and half of the free memory. At least one.
    fn threads_that_fit(&self, cores: &Cores) -> usize {
        let wanted = cores.count();
        let room = if wanted > 1 { cores.memory_budget().min(spare_memory() / 2) } else { 0 };
        (2..=wanted).rfind(|&threads| self.encoder_memory(threads) <= room).unwrap_or(1)
    }
}

/// Encodes exactly one frame, on libzstd's own threads if there are several cores.
pub fn frame_encoder<'a>(
    options: FrameOptions,
    output: Output<'a>,
    encoding: EncodeContext<'_>,
) -> Result<Output<'a>> {
    let cores = if encoding.size > MIN_JOB_SIZE { options.threads_that_fit(encoding.cores) } else { 1 };
    let memory = options.encoder_memory(cores);
    check_available("the encoder of zstd", memory)?;
    let failure = |code| encoder_failure(code, memory);
    let mut context = CCtx::try_create().ok_or_else(|| out_of_memory("the encoder of zstd", memory))?;
    let mut set = |parameter| context.set_parameter(parameter).map_err(failure);
    set(CParameter::CompressionLevel(options.level.into()))?;
    set(CParameter::ChecksumFlag(options.checksum))?;
    if cores > 1 {
        set(CParameter::NbWorkers(cores as u32))?;
    }
    if let Some(log) = options.window_log {
        set(CParameter::WindowLog(log.into()))?;
        if log > MAX_LEVEL_WINDOW_LOG {
            set(CParameter::EnableLongDistanceMatching(true))?;
        }
    }
    context.set_pledged_src_size(options.content_size).map_err(failure)?;
    Ok(Box::new(Encoder { context, buffer: vec![0; CCtx::out_size()], memory, output }))
}

/// The [`Sink`] that writes one frame.
struct Encoder<'a> {
    context: CCtx<'static>,
    buffer: Vec<u8>,
    /// The estimate that an error quotes.
    memory: u64,
    output: Output<'a>,
}

impl Encoder<'_> {
    /// Calls `ZSTD_compressStream2` once and writes its output. Returns whether libzstd holds no more.
    fn encode(&mut self, input: &mut InBuffer<'_>, directive: ZSTD_EndDirective) -> Result<bool> {
        let mut packed = OutBuffer::around(&mut self.buffer[..]);
        let held = self.context.compress_stream2(&mut packed, input, directive);
        let held = held.map_err(|code| encoder_failure(code, self.memory))?;
        self.output.write_all(packed.as_slice())?;
        Ok(held == 0)
    }
}

impl Write for Encoder<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let mut input = InBuffer::around(data);
        while input.pos() < data.len() {
            self.encode(&mut input, ZSTD_EndDirective::ZSTD_e_continue)?;
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Encoder<'_> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        while !self.encode(&mut InBuffer::around(&[]), ZSTD_EndDirective::ZSTD_e_end)? {}
        self.output.finish()
    }
}

fn is_out_of_memory(code: ErrorCode) -> bool {
    code.wrapping_neg() == ZSTD_ErrorCode::ZSTD_error_memory_allocation as usize
}

fn damaged(code: ErrorCode) -> Error {
    Error::damaged(format!("zstd data is damaged ({})", zstd_safe::get_error_name(code)))
}

fn encoder_failure(code: ErrorCode, memory: u64) -> Error {
    if is_out_of_memory(code) {
        return out_of_memory("the encoder of zstd", memory);
    }
    Error::unsupported(format!("zstd cannot encode this ({})", zstd_safe::get_error_name(code)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_keep_within_the_budget() {
        let options = FrameOptions::for_zip(1, 8 << 20);
        let fitting = |budget| options.threads_that_fit(&Cores::new(4).with_memory_budget(budget));
        let for_two = options.encoder_memory(2);
        assert_eq!([0, for_two - 1, for_two].map(fitting), [1, 1, 2]);
    }

    #[test]
    fn the_estimate_covers_what_libzstd_allocates_and_little_more() {
        for level in 1..=19 {
            for content_size in [None, Some(100), Some(200_000), Some(700_000), Some(7 << 20)] {
                let mut context = CCtx::create();
                context.set_parameter(CParameter::CompressionLevel(level.into())).unwrap();
                context.set_pledged_src_size(content_size).unwrap();
                let mut output = [0; 64];
                let mut output = OutBuffer::around(&mut output[..]);
                context.compress_stream(&mut output, &mut InBuffer::around(b"x")).unwrap();
                let real = context.sizeof() as u64;
                let estimate = FrameOptions { content_size, ..FrameOptions::new(level) }.encoder_memory(1);
                let near = real..real * 3 / 2 + (8 << 20);
                assert!(near.contains(&estimate), "level {level}, {content_size:?}: {estimate} for {real}");
            }
        }
    }
}
