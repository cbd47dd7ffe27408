//! A mount's password, asked for at most once, and the keys derived from it.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::base::error::{Cause, Error, Result};
use crate::base::secret::{Key, Password, random};

/// Gets the password from the user. Its argument says whether the password is a new one, which is worth
/// typing twice.
type Ask = Box<dyn FnOnce(bool) -> Result<Password> + Send>;

/// A mount's password and derived keys. Clones share them, and they are wiped when the last clone goes.
#[derive(Clone, Default)]
pub struct Keyring {
    shared: Arc<Shared>,
    /// The password in the code page that a zip turned out to have it in.
    zip_password: Arc<Mutex<Option<Password>>>,
}

/// What the clones of a [`Keyring`] share.
#[derive(Default)]
struct Shared {
    ask: Mutex<Option<Ask>>,
    /// The answer of `ask`, once it has been called. A failure is kept too.
    password: Mutex<Option<Result<Password>>>,
    /// The derived keys, each with the parameters of its derivation. Deriving one takes a noticeable
    /// time, on purpose.
    keys: Mutex<Vec<(Vec<u8>, Key)>>,
    salt: OnceLock<Result<[u8; 16]>>,
}

impl Keyring {
    /// Makes a keyring that calls `ask` when a password is first needed.
    pub fn new(ask: impl FnOnce(bool) -> Result<Password> + Send + 'static) -> Self {
        let shared = Shared { ask: Mutex::new(Some(Box::new(ask))), ..Shared::default() };
        Self { shared: Arc::new(shared), zip_password: Arc::default() }
    }

    /// The same password and keys for another archive, which may have the password in another code page.
    pub fn for_another_archive(&self) -> Self {
        Self { shared: self.shared.clone(), zip_password: Arc::default() }
    }

    /// Has whatever needs a password fail from now on, unless there is one already.
    pub fn stop_asking(&self) {
        self.shared.ask.lock().take();
    }

    /// Returns the password. The first call asks the user, so a format makes it while opening if it has
    /// a cipher.
    pub fn password(&self) -> Result<Password> {
        self.ask_once(false)
    }

    /// Returns the password as [`Self::password`] does, but asks for it as a new one.
    pub fn choose_password(&self) -> Result<Password> {
        self.ask_once(true)
    }

    fn ask_once(&self, is_new: bool) -> Result<Password> {
        let ask = || match self.shared.ask.lock().take() {
            Some(ask) => ask(is_new),
            None => Err(Error::new(Cause::Password, "a password is needed")),
        };
        self.shared.password.lock().get_or_insert_with(ask).clone()
    }

    /// The bytes that zip's ciphers take: the password as it was given, unless others were set.
    pub(super) fn zip_password(&self) -> Result<Password> {
        let reencoded = self.zip_password.lock().clone();
        reencoded.map_or_else(|| self.password(), Ok)
    }

    /// Has zip's ciphers use these bytes: the password in another code page.
    pub fn set_zip_password(&self, password: Password) {
        *self.zip_password.lock() = Some(password);
    }

    /// The password, if something has needed it.
    pub fn known_password(&self) -> Option<Password> {
        self.shared.password.lock().clone()?.ok()
    }

    /// Erases the password and the keys now. This is for the end of the process, when threads that hold
    /// clones are not waited for.
    pub fn wipe(&self) {
        self.shared.keys.lock().clear();
        self.zip_password.lock().take();
        if let Some(password) = &mut *self.shared.password.lock() {
            *password = Err(Error::new(Cause::Password, "the mount has ended"));
        }
    }

    /// Whether a password has been asked for.
    pub fn is_in_use(&self) -> bool {
        self.shared.password.lock().is_some()
    }

    /// Returns the key for the derivation parameters `kdf_params`, and calls `derive` only the first time.
    pub(super) fn key(&self, kdf_params: &[u8], derive: impl FnOnce(&Password) -> Key) -> Result<Key> {
        let mut keys = self.shared.keys.lock();
        if let Some((_, key)) = keys.iter().find(|(known, _)| known == kdf_params) {
            return Ok(key.clone());
        }
        let key = derive(&self.password()?);
        keys.push((kdf_params.to_vec(), key.clone()));
        Ok(key)
    }

    /// A random salt for all that this mount writes, so that one derivation serves every block.
    pub(super) fn salt(&self) -> Result<[u8; 16]> {
        self.shared.salt.get_or_init(random).clone()
    }
}
