//! Filters that keep the size and help the compressor behind them: Delta and the branch converters.

use lzma_rust2::filter::bcj::{BcjReader, BcjWriter};
use lzma_rust2::filter::delta::{DeltaReader, DeltaWriter};

use super::{Input, Output, finishing};

/// A branch converter (BCJ filter). Makes the relative call targets of one instruction set absolute, so
/// that they repeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Branch {
    X86,
    Arm,
    ArmThumb,
    Arm64,
    Ia64,
    PowerPc,
    Sparc,
    RiscV,
}

impl Branch {
    /// The filter's name in 7-Zip and in the mount options.
    pub const fn name(self) -> &'static str {
        match self {
            Self::X86 => "BCJ",
            Self::Arm => "ARM",
            Self::ArmThumb => "ARMT",
            Self::Arm64 => "ARM64",
            Self::Ia64 => "IA64",
            Self::PowerPc => "PPC",
            Self::Sparc => "SPARC",
            Self::RiscV => "RISCV",
        }
    }

    pub(super) fn decoder(self, start: u32, input: Input) -> Input {
        let new = match self {
            Self::X86 => BcjReader::new_x86,
            Self::Arm => BcjReader::new_arm,
            Self::ArmThumb => BcjReader::new_arm_thumb,
            Self::Arm64 => BcjReader::new_arm64,
            Self::Ia64 => BcjReader::new_ia64,
            Self::PowerPc => BcjReader::new_ppc,
            Self::Sparc => BcjReader::new_sparc,
            Self::RiscV => BcjReader::new_riscv,
        };
        Box::new(new(input, start as usize))
    }

    pub(super) fn encoder(self, start: u32, output: Output<'_>) -> Output<'_> {
        let new = match self {
            Self::X86 => BcjWriter::new_x86,
            Self::Arm => BcjWriter::new_arm,
            Self::ArmThumb => BcjWriter::new_arm_thumb,
            Self::Arm64 => BcjWriter::new_arm64,
            Self::Ia64 => BcjWriter::new_ia64,
            Self::PowerPc => BcjWriter::new_ppc,
            Self::Sparc => BcjWriter::new_sparc,
            Self::RiscV => BcjWriter::new_riscv,
        };
        finishing(new(output, start as usize), |writer| writer.finish()?.finish())
    }
}

pub(super) fn delta_decoder(distance: u16, input: Input) -> Input {
    Box::new(DeltaReader::new(input, distance.into()))
}

pub(super) fn delta_encoder(distance: u16, output: Output<'_>) -> Output<'_> {
    finishing(DeltaWriter::new(output, distance.into()), |writer| writer.into_inner().finish())
}
