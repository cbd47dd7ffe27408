//! A safe wrapper of zlib-rs's raw inflate, with the calls that stopping and resuming need.

use std::ffi::{c_int, c_uint, c_void};

use libz_rs_sys as z;

use crate::base::error::{Error, Result};
use crate::codec::pump::StepResult;

/// The furthest that a Deflate match reaches back.
pub const WINDOW_SIZE: usize = 32 << 10;

/// A `z_stream` that inflates raw Deflate. The stream is boxed because zlib's interface lets the state
/// point back at it.
pub struct Inflater(Box<z::z_stream>);

// SAFETY: the stream owns its state, and its buffer pointers are used only during `run`.
unsafe impl Send for Inflater {}

/// The stream's `zalloc`: plain `malloc`.
///
/// Left to itself, zlib-rs would ask for aligned memory, whose offcuts keep glibc from ever using a
/// freed state again. Given an allocator, it aligns within a plain block.
unsafe extern "C" fn allocate(_: *mut c_void, count: c_uint, size: c_uint) -> *mut c_void {
    // SAFETY: any size may be asked for.
    unsafe { libc::malloc(count as usize * size as usize) }
}

/// The stream's `zfree`.
unsafe extern "C" fn release(_: *mut c_void, block: *mut c_void) {
    // SAFETY: zlib hands back only what `allocate` gave it, once.
    unsafe { libc::free(block) }
}

impl Inflater {
    pub fn new() -> Result<Self> {
        Self::with_window_bits(-15)
    }

    /// An inflater of Deflate within zlib's header and checksum (RFC 1950).
    pub fn for_zlib() -> Result<Self> {
        Self::with_window_bits(15)
    }

    /// As in zlib, a negative number stands for raw Deflate.
    fn with_window_bits(bits: c_int) -> Result<Self> {
        let mut stream =
            Box::new(z::z_stream { zalloc: Some(allocate), zfree: Some(release), ..Default::default() });
        let size = size_of::<z::z_stream>() as c_int;
        // SAFETY: the stream has valid allocators, and the version is the library's own.
        check(unsafe { z::inflateInit2_(&mut *stream, bits, z::zlibVersion(), size) })?;
        Ok(Self(stream))
    }

    pub fn reset(&mut self) -> Result<()> {
        // SAFETY: `new` initialised the stream.
        check(unsafe { z::inflateReset(&mut *self.0) })
    }

    /// Calls `inflate` once. With `by_block`, it stops early where a block ends (`Z_BLOCK`).
    pub fn run(&mut self, input: &[u8], output: &mut [u8], by_block: bool) -> StepResult {
        let stream = &mut *self.0;
        let (offered, room) = (input.len().min(1 << 30), output.len().min(1 << 30));
        stream.next_in = input.as_ptr();
        stream.avail_in = offered as u32;
        stream.next_out = output.as_mut_ptr();
        stream.avail_out = room as u32;
        // SAFETY: `new` initialised the stream, and both buffers are as long as it was just told.
        let status = unsafe { z::inflate(stream, if by_block { z::Z_BLOCK } else { z::Z_NO_FLUSH }) };
        StepResult {
            consumed: offered - stream.avail_in as usize,
            produced: room - stream.avail_out as usize,
            ended: match status {
                z::Z_STREAM_END => Ok(true),
                z::Z_BUF_ERROR => Ok(false),
                status => check(status).map(|()| false),
            },
        }
    }

    /// If `run` stopped between two blocks, how many of the bits it took belong to the second.
    pub fn between_blocks(&self) -> Option<u8> {
        // zlib reports in `data_type`: the unused bits, plus 64 in the last block, plus 128 at a block's end.
        let (was_last, at_end) = (self.0.data_type & 64 != 0, self.0.data_type & 128 != 0);
        (at_end && !was_last).then_some((self.0.data_type & 63) as u8)
    }

    /// The last bytes decoded, up to [`WINDOW_SIZE`] of them.
    pub fn window(&self) -> Vec<u8> {
        let (mut window, mut len) = (vec![0; WINDOW_SIZE], 0);
        // SAFETY: `new` initialised the stream with a window of the buffer's size.
        unsafe { z::inflateGetDictionary(&*self.0, window.as_mut_ptr(), &mut len) };
        window.truncate(len as usize);
        window
    }

    /// Makes a new inflater go on after `window`, with the low `count` of `bits` before its input.
    pub fn resume(&mut self, window: &[u8], count: u8, bits: u8) -> Result<()> {
        // SAFETY: `new` initialised the stream, and the length is at most the slice's.
        check(unsafe { z::inflateSetDictionary(&mut *self.0, window.as_ptr(), window.len() as u32) })?;
        // SAFETY: `new` initialised the stream.
        check(unsafe { z::inflatePrime(&mut *self.0, count.into(), bits.into()) })
    }
}

impl Drop for Inflater {
    fn drop(&mut self) {
        // SAFETY: `new` initialised the stream, and nothing uses it after this.
        unsafe { z::inflateEnd(&mut *self.0) };
    }
}

/// Turns a zlib return code into a result.
fn check(status: c_int) -> Result<()> {
    match status {
        z::Z_OK => Ok(()),
        z::Z_MEM_ERROR => Err(Error::os(libc::ENOMEM)),
        _ => Err(Error::damaged("Deflate data is damaged")),
    }
}
