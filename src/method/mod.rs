//! From `m...` options to coder graphs and a solid-block policy.
//!
//! What the options leave unsaid follows a [`InheritedMethod`], the block that the data was in or the
//! archive's most common kind, and then the defaults. Ciphers are the formats' business.

mod executable;
mod help;
mod options;
mod solid;
mod spec;
mod table;
#[cfg(test)]
mod tests;

pub use crate::base::memory::available_memory;
pub use executable::{HEAD_SIZE, executable_kind};
pub use help::help;
pub use options::{Options, ZipCipher, is_method_option};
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
use options::Filtering;
use spec::Spec;
use table::{Name, SOLID_LIMITS, by_level};

/// An existing block, as an example of how to write.
#[derive(Clone, Debug)]
pub struct InheritedMethod {
    pub graph: Graph,
    /// Its decoded size.
    pub size: u64,
}

/// The options of one mount, checked against its archive.
#[derive(Clone, Debug)]
pub struct Method {
    pub options: Options,
    container: Container,
    dominant_method: Option<InheritedMethod>,
}

/// Coders before they become a graph. A leading filter is apart, as `mf` may change it.
struct Draft {
    filter: Option<Spec>,
    chain: Vec<Spec>,
}

impl Method {
    /// `dominant_method` is what new data follows; `None` leaves it to the defaults.
    pub fn new(
        options: &[String],
        container: Container,
        dominant_method: Option<InheritedMethod>,
    ) -> Result<Self> {
        let method = Self { options: Options::parse(options, container)?, container, dominant_method };
        let usage = |error: Error| error.with_cause(Cause::Usage);
        method.resolve(method.dominant_method.as_ref(), None).map_err(usage)?;
        method.resolve(method.dominant_method.as_ref(), Some(Some(Branch::X86))).map_err(usage)?;
        Ok(method)
    }

    /// The graph for data that was in the block `inherited_method`, or takes the place of such data.
    pub fn graph_following(&self, inherited_method: &InheritedMethod) -> Result<Graph> {
        // The parameters were checked against the prevalent coder, and this one may lack them.
        self.resolve(Some(inherited_method), None).or_else(|_| self.graph_for_new(None))
    }

    /// The graph for new data, which is an executable of the given kind or none.
    pub fn graph_for_new(&self, executable: Option<Branch>) -> Result<Graph> {
        self.resolve(self.dominant_method.as_ref(), Some(executable))
    }

    /// Whether [`Self::graph_for_new`] cares what kind of executable it is given.
    pub fn filters_executables(&self) -> bool {
        match self.options.filtering {
            None => self.container == Container::SevenZ,
            Some(ref filtering) => matches!(filtering, Filtering::Executables),
        }
    }

    /// Why `block` is not what the options ask for, as far as its header can tell.
    pub fn objection(&self, block: &InheritedMethod) -> Option<String> {
        let wanted = self.graph_following(block).ok()?;
        let plain = |graph: &Graph| -> Vec<Coder> {
            graph
                .main_chain()
                .map(|coder| graph.coders()[coder].clone())
                .filter(|coder| !coder.is_cipher())
                .collect()
        };
        let same_lzma = |has: &Lzma, wants: &Lzma| {
            let reach = |lzma: &Lzma| {
                Lzma { dictionary: lzma.useful_dictionary(block.size), ..*lzma }.lzma2_property()
            };
            has.model() == wants.model() && reach(has) == reach(wants) && wants.chunk.is_none()
        };
        let same = |pair: (&Coder, &Coder)| match pair {
            (Coder::Lzma(has), Coder::Lzma(wants)) | (Coder::Lzma2(has), Coder::Lzma2(wants)) => {
                same_lzma(has, wants)
            }
            (has, wants) => has.to_string() == wants.to_string(),
        };
        let (has, wants) = (plain(&block.graph), plain(&wanted));
        (has.len() != wants.len() || !has.iter().zip(&wants).all(same))
            .then(|| format!("the options ask for {wanted}"))
    }

    /// The solid rules for a 7z, where `archive_is_solid` says what it has now.
    pub fn solid(&self, archive_is_solid: bool) -> Solid {
        let level = self.options.level.unwrap_or(self.container.default_level());
        let solid = self.options.solid.unwrap_or(Solid::switched(archive_is_solid && level > 0));
        // As in 7-Zip, a limit of any kind takes the place of the level's.
        let by_level =
            solid.most_files.is_none().then(|| by_level(SOLID_LIMITS, if level == 0 { 5 } else { level }));
        Solid { most_bytes: solid.most_bytes.or(by_level), ..solid }
    }

    /// The threads that `mmt` asks for, or as many as fit in half of the available memory.
    pub fn cores(&self, memory_per_thread: u64) -> Cores {
        let wanted = self.options.threads.unwrap_or_else(available_cores);
        let memory_per_thread = memory_per_thread.saturating_add(THREAD_MEMORY);
        let count = threads_within(wanted, memory_per_thread, available_memory());
        if count < wanted {
            log::info!(
                "using {count} of {wanted} threads, as each needs {}",
                rounded_size(memory_per_thread)
            );
        }
        Cores::new(count)
    }

    /// The cores for a save's jobs, each given as its size and the memory that it needs.
    pub fn cores_for(&self, jobs: impl Iterator<Item = (u64, u64)> + Clone) -> Cores {
        let memory = jobs.clone().map(|(_, memory)| memory).max().unwrap_or(0);
        self.cores(memory).for_jobs(jobs.map(|(size, _)| size))
    }

    /// `new` is `None` for data that stays as `inherited_method` filtered it.
    fn resolve(
        &self,
        inherited_method: Option<&InheritedMethod>,
        new: Option<Option<Branch>>,
    ) -> Result<Graph> {
        let inherited = inherited_method.map(|inherited_method| self.inherit(inherited_method));
        let mut chain = self.chain(inherited.as_ref())?;
        let main = chain.iter().position(|spec| !spec.name.is_filter() && spec.name != Name::Copy);
        for option in &self.options.loose {
            let spec = &mut chain[main.unwrap_or(0)];
            spec.set(&option[1..], self.container).about(Escaped(option.as_bytes()))?;
        }
        let automatic = main.is_some() && !chain.iter().any(|spec| spec.name.is_filter());
        let filter = self.filter(inherited.and_then(|draft| draft.filter), new, automatic);
        self.build(Draft { filter, chain })
    }

    fn inherit(&self, inherited_method: &InheritedMethod) -> Draft {
        let graph = &inherited_method.graph;
        let coders =
            graph.main_chain().map(|coder| &graph.coders()[coder]).filter(|coder| !coder.is_cipher());
        let default = || Spec::new(self.container.default_coder());
        let inherit =
            |coder| Spec::inheriting(coder, inherited_method.size, self.container).unwrap_or_else(default);
        let mut chain: Vec<Spec> = coders.map(inherit).filter(|spec| spec.name != Name::Copy).collect();
        // Several filters are somebody's design, and stay together unless the options have another.
        let is_design = chain.iter().skip(1).any(|spec| spec.name.is_filter())
            && self.options.filtering.is_none()
            && self.options.coders.is_empty();
        let filter =
            chain.first().is_some_and(|first| first.name.is_filter() && !is_design).then(|| chain.remove(0));
        Draft { filter, chain }
    }

    /// Never empty.
    fn chain(&self, inherited: Option<&Draft>) -> Result<Vec<Spec>> {
        let Options { coders, bindings, level, loose, .. } = &self.options;
        let old_main = inherited.and_then(|draft| draft.chain.iter().find(|spec| !spec.name.is_filter()));
        let default = Spec::new(self.container.default_coder()).following(old_main);
        let can_store = Name::Copy.fits(self.container);
        // A compressor's parameter makes 7-Zip compress a 7z even at level 0.
        let stores = *level == Some(0) && (loose.is_empty() || self.container == Container::Zip);
        let Some(&first) = coders.keys().next() else {
            return Ok(match inherited {
                _ if !bindings.is_empty() => {
                    return Err(Error::usage("bindings need coders: add m0=, m1= and so on"));
                }
                _ if can_store && stores => vec![Spec::new(Name::Copy)],
                Some(draft) if old_main.is_some() => draft.chain.clone(),
                Some(_) if can_store && level.is_none() && loose.is_empty() => vec![Spec::new(Name::Copy)],
                _ => vec![default],
            });
        };
        // Like 7-Zip, let the numbers start anywhere, unless bindings depend on them.
        let expected = if bindings.is_empty() { first } else { 0 }..;
        if let Some((missing, _)) = expected.zip(coders.keys()).find(|(expected, number)| expected != *number)
        {
            return Err(Error::usage(format!("coder m{missing} is missing; number the coders without gaps")));
        }
        let mut chain: Vec<Spec> = coders.values().cloned().collect();
        match chain.iter().position(|spec| !spec.name.is_filter()) {
            Some(main) => chain[main] = chain[main].clone().following(old_main),
            None if self.container == Container::Xz => chain.push(default),
            None => {}
        }
        Ok(chain)
    }

    fn filter(&self, inherited: Option<Spec>, new: Option<Option<Branch>>, automatic: bool) -> Option<Spec> {
        let for_executable = |kind: Branch| match kind {
            Branch::X86 if self.options.level == Some(9) && self.container == Container::SevenZ => {
                Spec::new(Name::Bcj2)
            }
            _ => Spec::new(Name::Branch(kind)),
        };
        // Delta was somebody's choice, so it stays unless the options name coders of their own.
        let inherited = inherited.filter(|spec| spec.name != Name::Delta || self.options.coders.is_empty());
        match (&self.options.filtering, new) {
            (Some(Filtering::Everything(filter)), _) => Some(filter.clone()),
            (Some(Filtering::Off), _) => None,
            _ if !automatic => None,
            (_, Some(Some(kind))) if self.filters_executables() => Some(for_executable(kind)),
            (_, Some(_)) if self.filters_executables() => inherited.filter(|spec| spec.name == Name::Delta),
            _ => inherited.map(|spec| match spec.name {
                Name::Bcj2 | Name::Branch(Branch::X86) if self.options.level.is_some() => {
                    for_executable(Branch::X86)
                }
                _ => spec,
            }),
        }
    }

    fn build(&self, draft: Draft) -> Result<Graph> {
        let coder = |spec: &Spec| spec.coder(self.container, self.options.level);
        let coders = draft.chain.iter().map(coder).collect::<Result<_>>()?;
        let mut graph = match &self.options.bindings[..] {
            [] => Graph::chain(coders)?,
            bindings => Graph::new(coders, bindings.to_vec()).about("mb")?,
        };
        if let Some(filter) = &draft.filter {
            graph = behind_filter(coder(filter)?, &graph)?;
        }
        if let (Container::Xz, Some((last, filters))) = (self.container, graph.coders().split_last())
            && (last.is_filter() || filters.len() > 3 || !filters.iter().all(Coder::is_filter))
        {
            return Err(Error::usage(format!("xz takes up to three filters and then LZMA2, not {graph}")));
        }
        Ok(graph)
    }
}

fn behind_filter(filter: Coder, graph: &Graph) -> Result<Graph> {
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

fn threads_within(wanted: usize, memory_per_thread: u64, available: Option<u64>) -> usize {
    let fitting = available.map_or(u64::MAX, |available| available / 2 / memory_per_thread.max(1));
    fitting.clamp(1, wanted.max(1) as u64) as usize
}
