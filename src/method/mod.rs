//! From `m...` options to coder graphs and a solid-block policy.
//!
//! [`Options`] holds what the user typed, checked against the tables in `table.rs`. A [`Method`] turns
//! that into a graph for some data, in four steps:
//!
//! 1. It reads the coders of an [`InheritedMethod`]: the block that the data was in or, for new data, the
//!    archive's dominant method.
//! 2. It chooses the chain of coders: those of the options, else the inherited ones, else the default.
//! 3. It chooses the filter in front, from `mf`, what analysis detected and the inherited filter.
//! 4. It fills in each parameter: from the options, else the level, else the old block, else the defaults.
//!
//! The graphs have no ciphers; each format adds its own.

mod analysis;
pub mod help;
mod options;
mod remembered;
mod solid;
mod spec;
mod table;
#[cfg(test)]
mod tests;

pub use crate::base::memory::available_memory;
pub use analysis::{DetectedFilter, HEAD_SIZE, detect_filter, executable_kind};
pub use options::{Options, ZipCipher, is_method_option};
pub use remembered::options_to_keep;
pub use solid::{Solid, extension};
pub use table::Container;

use crate::base::error::{About, Cause, Error, Result};
use crate::base::memory::THREAD_MEMORY;
use crate::base::parallel::{Cores, available_cores};
use crate::base::text::{Escaped, rounded_size};
use crate::codec::Coder;
use crate::codec::filter::Branch;
use crate::codec::lzma::Lzma;
use crate::graph::{Binding, Graph, Port};
use options::FilterMode;
use spec::CoderSpec;
use table::{CoderName, SOLID_LIMITS, by_level};

/// The coders of an existing block, which decide what the options leave unsaid.
#[derive(Clone, Debug)]
pub struct InheritedMethod {
    pub graph: Graph,
    /// The block's decoded size.
    pub size: u64,
}

/// The options of one mount, checked against its archive.
#[derive(Clone, Debug)]
pub struct Method {
    pub options: Options,
    container: Container,
    /// The method that most of the archive's data has, which new data follows.
    dominant_method: Option<InheritedMethod>,
}

/// Coders before they are bound into a graph.
struct CoderChain {
    /// The filter in front. It is kept apart, as `mf` may change it.
    filter: Option<CoderSpec>,
    chain: Vec<CoderSpec>,
}

/// The data that a graph is wanted for, as far as that decides its filter.
#[derive(Clone, Copy)]
enum Data {
    /// Data of an old block, which stays filtered as it was.
    Existing,
    /// New data, with the filter that suits it, if any does.
    New(Option<DetectedFilter>),
}

impl Method {
    /// Parses `options`, and checks that they give a valid graph. `dominant_method` is what new data
    /// follows; `None` leaves it to the defaults.
    pub fn new(
        options: &[String],
        container: Container,
        dominant_method: Option<InheritedMethod>,
    ) -> Result<Self> {
        let method = Self { options: Options::parse(options, container)?, container, dominant_method };
        let usage = |error: Error| error.with_cause(Cause::Usage);
        method.resolve(method.dominant_method.as_ref(), Data::Existing).map_err(usage)?;
        method.graph_for_new(Some(Branch::X86)).map_err(usage)?;
        Ok(method)
    }

    /// The graph for data that was in the block `inherited_method`, or takes the place of such data.
    pub fn graph_following(&self, inherited_method: &InheritedMethod) -> Result<Graph> {
        // The parameters were checked against the dominant coder, and this one may lack them.
        self.resolve(Some(inherited_method), Data::Existing).or_else(|_| self.graph_for_new(None))
    }

    /// The graph for new data, which is an executable of the given kind or none.
    pub fn graph_for_new(&self, executable: Option<Branch>) -> Result<Graph> {
        self.graph_for_detected(executable.map(DetectedFilter::Branch))
    }

    /// The graph for new data in which analysis has detected `filter`, or nothing.
    pub fn graph_for_detected(&self, filter: Option<DetectedFilter>) -> Result<Graph> {
        self.resolve(self.dominant_method.as_ref(), Data::New(filter))
    }

    /// Whether [`Self::graph_for_new`] cares what kind of executable it is given.
    pub fn filters_executables(&self) -> bool {
        match self.options.filter_mode {
            None => self.container == Container::SevenZ,
            Some(ref filter_mode) => matches!(filter_mode, FilterMode::Executables),
        }
    }

    /// Why `block` is not what the options ask for, as far as its header can tell.
    pub fn mismatch_reason(&self, block: &InheritedMethod) -> Option<String> {
        let wanted = self.graph_following(block).ok()?;
        let without_ciphers = |graph: &Graph| -> Vec<Coder> {
            graph
                .main_chain()
                .map(|coder| graph.coders()[coder].clone())
                .filter(|coder| !coder.is_cipher())
                .collect()
        };
        let same_lzma = |has: &Lzma, wants: &Lzma| {
            let dictionary_property = |lzma: &Lzma| {
                Lzma { dictionary: lzma.useful_dictionary(block.size), ..*lzma }.lzma2_property()
            };
            has.props_byte() == wants.props_byte()
                && dictionary_property(has) == dictionary_property(wants)
                && wants.chunk.is_none()
        };
        let same = |pair: (&Coder, &Coder)| match pair {
            (Coder::Lzma(has), Coder::Lzma(wants)) | (Coder::Lzma2(has), Coder::Lzma2(wants)) => {
                same_lzma(has, wants)
            }
            (has, wants) => has.to_string() == wants.to_string(),
        };
        let has = without_ciphers(&block.graph);
        let wants = without_ciphers(&wanted);
        if has.len() == wants.len() && has.iter().zip(&wants).all(same) {
            return None;
        }
        Some(format!("the options ask for {wanted}"))
    }

    /// The solid rules for a 7z, where `archive_is_solid` says what it has now.
    pub fn solid(&self, archive_is_solid: bool) -> Solid {
        let level = self.options.level.unwrap_or(self.container.default_level());
        let solid = self.options.solid.unwrap_or(Solid::from_on_off(archive_is_solid && level > 0));
        // As in 7-Zip, a limit of any kind takes the place of the level's.
        if solid.max_files.is_some() || solid.max_bytes.is_some() {
            return solid;
        }
        let level = if level == 0 { Container::SevenZ.default_level() } else { level };
        Solid { max_bytes: Some(by_level(SOLID_LIMITS, level)), ..solid }
    }

    /// The threads that the options ask for, or as many as fit in the encoders' memory. At least one.
    pub fn cores(&self, encoder_memory: u64) -> Cores {
        let wanted = self.options.threads.unwrap_or_else(available_cores);
        let memory_per_thread = encoder_memory.saturating_add(THREAD_MEMORY);
        let budget = memory_budget(self.options.memory_use, available_memory());
        let count = threads_within(wanted, memory_per_thread, budget);
        if let Some(allowed) = self.options.memory_use
            && encoder_memory > allowed
        {
            log::warn!(
                "mmemuse allows {}, but one thread needs {}; going on with one. A lower mx needs less",
                rounded_size(allowed),
                rounded_size(encoder_memory)
            );
        } else if count < wanted {
            log::info!(
                "using {count} of {wanted} threads, as each needs {}",
                rounded_size(memory_per_thread)
            );
        }
        Cores::new(count).with_memory_budget(budget)
    }

    /// The cores for a save's jobs, each given as its size and the memory that it needs.
    pub fn cores_for(&self, jobs: impl Iterator<Item = (u64, u64)> + Clone) -> Cores {
        let memory = jobs.clone().map(|(_, memory)| memory).max().unwrap_or(0);
        self.cores(memory).for_jobs(jobs.map(|(size, _)| size))
    }

    /// Builds the graph for `data`, by the steps that the module's documentation lists.
    fn resolve(&self, inherited_method: Option<&InheritedMethod>, data: Data) -> Result<Graph> {
        let inherited = inherited_method.map(|inherited_method| self.inherit(inherited_method));
        let mut chain = self.choose_chain(inherited.as_ref())?;
        let main = chain.iter().position(|spec| spec.name.is_compressor());
        for option in &self.options.main_parameters {
            let spec = &mut chain[main.unwrap_or(0)];
            spec.set(&option[1..], self.container).about(Escaped(option.as_bytes()))?;
        }
        let automatic = main.is_some() && !chain.iter().any(|spec| spec.name.is_filter());
        let filter = self.choose_filter(inherited.and_then(|inherited| inherited.filter), data, automatic);
        self.build(CoderChain { filter, chain })
    }

    /// The coders of an existing block, without its ciphers. One that packfs only reads gives way to the
    /// default.
    fn inherit(&self, inherited_method: &InheritedMethod) -> CoderChain {
        let graph = &inherited_method.graph;
        let coders =
            graph.main_chain().map(|coder| &graph.coders()[coder]).filter(|coder| !coder.is_cipher());
        let default = || CoderSpec::new(self.container.default_coder());
        let inherit = |coder| {
            CoderSpec::inheriting(coder, inherited_method.size, self.container).unwrap_or_else(default)
        };
        let mut chain: Vec<CoderSpec> =
            coders.map(inherit).filter(|spec| spec.name != CoderName::Copy).collect();
        // Several filters are somebody's design, and stay together unless the options have another.
        let is_custom_chain = chain.iter().skip(1).any(|spec| spec.name.is_filter())
            && self.options.filter_mode.is_none()
            && self.options.coders.is_empty();
        let starts_with_filter = chain.first().is_some_and(|first| first.name.is_filter());
        let filter = if starts_with_filter && !is_custom_chain { Some(chain.remove(0)) } else { None };
        CoderChain { filter, chain }
    }

    /// Chooses the coders that follow the filter. The result is never empty.
    fn choose_chain(&self, inherited: Option<&CoderChain>) -> Result<Vec<CoderSpec>> {
        let Options { coders, bindings, level, main_parameters, .. } = &self.options;
        let old_main =
            inherited.and_then(|inherited| inherited.chain.iter().find(|spec| !spec.name.is_filter()));
        let default = CoderSpec::new(self.container.default_coder()).following(old_main);
        let can_store = CoderName::Copy.fits(self.container);
        // A compressor's parameter makes 7-Zip compress a 7z even at level 0.
        let stores = *level == Some(0) && (main_parameters.is_empty() || self.container == Container::Zip);
        let Some(&first) = coders.keys().next() else {
            return Ok(match inherited {
                _ if !bindings.is_empty() => {
                    return Err(Error::usage("bindings need coders: add m0=, m1= and so on"));
                }
                _ if can_store && stores => vec![CoderSpec::new(CoderName::Copy)],
                Some(inherited) if old_main.is_some() => inherited.chain.clone(),
                Some(_) if can_store && level.is_none() && main_parameters.is_empty() => {
                    vec![CoderSpec::new(CoderName::Copy)]
                }
                _ => vec![default],
            });
        };
        // Like 7-Zip, let the numbers start anywhere, unless bindings depend on them.
        let expected = if bindings.is_empty() { first } else { 0 }..;
        if let Some((missing, _)) = expected.zip(coders.keys()).find(|(expected, number)| expected != *number)
        {
            return Err(Error::usage(format!("coder m{missing} is missing; number the coders without gaps")));
        }
        let mut chain: Vec<CoderSpec> = coders.values().cloned().collect();
        match chain.iter().position(|spec| !spec.name.is_filter()) {
            Some(main) => chain[main] = chain[main].clone().following(old_main),
            None if self.container == Container::Xz => chain.push(default),
            None => {}
        }
        Ok(chain)
    }

    /// Chooses the filter in front of the chain. `automatic` says that the chain compresses and has no
    /// filter of its own; otherwise only `mf=FILTER` adds one.
    fn choose_filter(&self, inherited: Option<CoderSpec>, data: Data, automatic: bool) -> Option<CoderSpec> {
        let for_executable = |kind: Branch| match kind {
            Branch::X86 if self.options.level == Some(9) && self.container == Container::SevenZ => {
                CoderSpec::new(CoderName::Bcj2)
            }
            _ => CoderSpec::new(CoderName::Branch(kind)),
        };
        // Delta was somebody's choice, so it stays unless the options name coders of their own.
        let inherited =
            inherited.filter(|spec| spec.name != CoderName::Delta || self.options.coders.is_empty());
        match (&self.options.filter_mode, data) {
            (Some(FilterMode::Everything(filter)), _) => Some(filter.clone()),
            (Some(FilterMode::Off), _) => None,
            _ if !automatic => None,
            (_, Data::New(Some(detected))) if self.filters_executables() => Some(match detected {
                DetectedFilter::Branch(kind) => for_executable(kind),
                DetectedFilter::Delta { distance } => CoderSpec::delta(distance),
            }),
            // With `myx`, analysis alone says which new data gets Delta.
            (_, Data::New(None)) if self.options.analysis.is_some() => None,
            (_, Data::New(None)) if self.filters_executables() => {
                inherited.filter(|spec| spec.name == CoderName::Delta)
            }
            _ => inherited.map(|spec| match spec.name {
                CoderName::Bcj2 | CoderName::Branch(Branch::X86) if self.options.level.is_some() => {
                    for_executable(Branch::X86)
                }
                _ => spec,
            }),
        }
    }

    /// Decides every parameter, binds the coders, and checks that an xz can hold the result.
    fn build(&self, unbound: CoderChain) -> Result<Graph> {
        let coder = |spec: &CoderSpec| spec.coder(self.container, self.options.level);
        let coders = unbound.chain.iter().map(coder).collect::<Result<_>>()?;
        let mut graph = match &self.options.bindings[..] {
            [] => Graph::chain(coders)?,
            bindings => Graph::new(coders, bindings.to_vec()).about("mb")?,
        };
        if let Some(filter) = &unbound.filter {
            graph = prepend_filter(coder(filter)?, &graph)?;
        }
        let first = usize::from(unbound.filter.is_some());
        for (index, spec) in unbound.chain.iter().enumerate() {
            if let Some(threads) = spec.threads()
                && Some(threads) < self.options.threads
            {
                graph.limit_threads(first + index, threads);
            }
        }
        if let (Container::Xz, Some((last, filters))) = (self.container, graph.coders().split_last())
            && (last.is_filter() || filters.len() > 3 || !filters.iter().all(Coder::is_filter))
        {
            return Err(Error::usage(format!("xz takes up to three filters and then LZMA2, not {graph}")));
        }
        Ok(graph)
    }
}

/// Puts `filter` in front of `graph`. BCJ2 also gets an LZMA coder each for its call and jump streams.
fn prepend_filter(filter: Coder, graph: &Graph) -> Result<Graph> {
    let from_filter = |stream, to| Binding { from: Port { coder: 0, stream }, to };
    let shifted =
        |old: &Binding| Binding { from: Port { coder: old.from.coder + 1, ..old.from }, to: old.to + 1 };
    let mut bindings = vec![from_filter(0, graph.root() + 1)];
    bindings.extend(graph.bindings().iter().map(shifted));
    let mut coders = [&[filter], graph.coders()].concat();
    if coders[0] == Coder::Bcj2 {
        // Calls and jumps are 4-byte addresses, so position tells more than the previous byte.
        let addresses = Lzma { dictionary: 512 << 10, lc: 0, lp: 2, fast_bytes: 128, ..Lzma::default() };
        for stream in [1, 2] {
            bindings.push(from_filter(stream, coders.len()));
            coders.push(Coder::Lzma(addresses));
        }
    }
    Graph::new(coders, bindings)
}

/// The memory for all encoders: what `mmemuse` has `allowed` of that `available`, or else half of it.
fn memory_budget(allowed: Option<u64>, available: Option<u64>) -> u64 {
    let available = available.unwrap_or(u64::MAX);
    allowed.unwrap_or(available / 2).min(available)
}

/// How many of the `wanted` threads fit in `budget`; at least one.
fn threads_within(wanted: usize, memory_per_thread: u64, budget: u64) -> usize {
    let fitting = budget / memory_per_thread.max(1);
    fitting.clamp(1, wanted.max(1) as u64) as usize
}
