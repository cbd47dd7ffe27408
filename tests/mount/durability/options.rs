//! A mount that recovers a journal saves what the mount that wrote it would have saved.

use super::log_version;
use crate::support::{Sandbox, text};

/// Makes a file that no save writes, so that a save restarts the log instead of removing it.
const KEEP_LOG: &str = "touch mnt/.packfs-0123456789abcdef.tmp";

fn with_password() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("pw", "hunter2\n");
    sandbox.write("text", text(1, 40_000));
    sandbox
}

/// Mounts, runs `script`, and kills the daemon. Returns its log.
fn crash(sandbox: &Sandbox, archive: &str, options: &str, script: &str) -> String {
    let mount = sandbox.mount(archive, options);
    sandbox.sh(script);
    mount.log()
}

fn methods(sandbox: &Sandbox, archive: &str) -> Vec<String> {
    sandbox.listed(archive, "-phunter2", "Method")
}

fn hides_names(sandbox: &Sandbox, archive: &str) -> bool {
    assert!(sandbox.sh(&format!("7zz l -phunter2 {archive}")).contains("payroll"));
    !sandbox.try_sh(&format!("7zz l -pwrong {archive}")).stdout.contains("payroll")
}

#[test]
fn a_zip_keeps_the_cipher_that_was_asked_for() {
    for (first, again, taken, method) in [
        ("mem=AES192", "", "taking over mem=AES192,encrypt from", "AES-192 Deflate"),
        ("encrypt", "", "taking over encrypt from", "ZipCrypto Deflate"),
        ("mem=AES128,mm=BZip2", ",mem=AES256", "taking over mm=BZip2,encrypt from", "AES-256 BZip2"),
    ] {
        let sandbox = with_password();
        crash(&sandbox, "a.zip", &format!("create,passfile=pw,{first}"), "cp text mnt");
        let log = sandbox.edit("a.zip", &format!("passfile=pw{again}"), "true");
        assert!(log.contains(taken), "{log}");
        assert_eq!(methods(&sandbox, "a.zip"), [method]);
    }
}

#[test]
fn a_zip_that_was_saved_empty_keeps_its_cipher_through_two_crashes() {
    let sandbox = with_password();
    sandbox.sh("7zz a -mem=AES128 -phunter2 a.zip pw");
    crash(&sandbox, "a.zip", "passfile=pw", "rm mnt/pw; packfs --save mnt; cp text mnt/one");
    let log = crash(&sandbox, "a.zip", "passfile=pw", "cp text mnt/two");
    assert!(log.contains("taking over encrypt,mem=AES128 from"), "{log}");
    sandbox.edit("a.zip", "passfile=pw", "true");
    assert_eq!(methods(&sandbox, "a.zip"), ["AES-128 Deflate"; 2]);
}

#[test]
fn an_inner_zip_that_was_saved_empty_keeps_its_cipher() {
    let sandbox = with_password();
    sandbox.sh("7zz a -mem=AES192 -phunter2 in.zip pw; tar -cf a.tar in.zip; rm in.zip");
    crash(&sandbox, "a.tar", "nested,passfile=pw", "cd mnt/in.zip; rm pw; packfs --save ..; cp ../../text .");
    sandbox.edit("a.tar", "passfile=pw", "true");
    sandbox.sh("tar -xf a.tar");
    assert_eq!(methods(&sandbox, "in.zip"), ["AES-192 Deflate"]);
}

#[test]
fn a_7z_hides_its_names_unless_the_recovering_mount_says_otherwise() {
    for (first, again, is_hidden) in
        [("mhe=on", "", true), ("mhe=on", ",mhe=off", false), ("mx=1", "", false)]
    {
        let sandbox = with_password();
        sandbox.sh("7zz a -phunter2 a.7z pw");
        crash(&sandbox, "a.7z", &format!("passfile=pw,{first}"), "cp text mnt/payroll");
        sandbox.edit("a.7z", &format!("passfile=pw{again}"), "true");
        assert_eq!(hides_names(&sandbox, "a.7z"), is_hidden, "{first}{again}");
    }
}

#[test]
fn options_of_a_recovering_mount_outlive_the_next_crash() {
    let sandbox = with_password();
    crash(&sandbox, "a.7z", "create,m0=PPMd,mo=8,mmem=1m", "cp text mnt/payroll");
    let mount = sandbox.mount("a.7z", "");
    assert!(mount.log().contains("taking over m0=PPMd,mo=8,mmem=1m from"), "{}", mount.log());
    assert_eq!(mount.status()["method"], "PPMd:o=8:mem=1m");
    mount.kill();
    // It makes no edit of its own, and the journal that it goes on with is not encrypted.
    crash(&sandbox, "a.7z", "m0=BZip2,mhe=on,passfile=pw", "true");
    sandbox.edit("a.7z", "passfile=pw", "true");
    assert_eq!(methods(&sandbox, "a.7z"), ["BZip2 7zAES:19"]);
    assert!(hides_names(&sandbox, "a.7z"));
}

#[test]
fn recompress_is_taken_over_until_its_save_has_happened() {
    let sandbox = with_password();
    sandbox.sh("zip -q0 a.zip text");
    crash(&sandbox, "a.zip", "recompress,mm=BZip2", "touch mnt/empty");
    let mount = sandbox.mount("a.zip", "");
    assert!(mount.log().contains("taking over mm=BZip2,recompress from"), "{}", mount.log());
    sandbox.sh(KEEP_LOG);
    sandbox.sh("packfs --save mnt; cp text mnt/later");
    mount.kill();
    assert_eq!(methods(&sandbox, "a.zip"), ["BZip2", "Store"]);
    let log = sandbox.edit("a.zip", "mm=Deflate", "test -f mnt/.packfs-*.tmp");
    assert!(!log.contains("taking over"), "{log}");
    assert_eq!(methods(&sandbox, "a.zip"), ["BZip2", "Store", "Deflate"]);
}

#[test]
fn a_restarted_log_keeps_the_options() {
    let sandbox = with_password();
    sandbox.sh("zip -q a.zip text");
    let mount = sandbox.mount("a.zip", "mm=BZip2");
    sandbox.sh(KEEP_LOG);
    sandbox.sh("mkdir mnt/d; packfs --save mnt; cp text mnt/later");
    mount.kill();
    sandbox.edit("a.zip", "", "true");
    assert_eq!(methods(&sandbox, "a.zip"), ["Deflate", "Store", "BZip2"]);
}

#[test]
fn a_journal_with_no_edits_imposes_nothing() {
    let sandbox = with_password();
    sandbox.sh("zip -q a.zip text");
    crash(&sandbox, "a.zip", "mm=BZip2", "mkdir mnt/d; packfs --save mnt");
    let log = sandbox.edit("a.zip", "", "cp text mnt/later");
    assert!(!log.contains("taking over"), "{log}");
    assert_eq!(methods(&sandbox, "a.zip"), ["Deflate", "Store", "Deflate"]);
}

#[test]
fn a_new_archive_keeps_a_format_that_its_name_does_not_tell() {
    let sandbox = with_password();
    for (format, test) in [("tar", "tar -tf tar.bin"), ("tar.gz", "tar -tzf tar.gz.bin")] {
        let archive = format!("{format}.bin");
        crash(&sandbox, &archive, &format!("create,format={format}"), "cp text mnt");
        sandbox.edit(&archive, "", "true");
        assert_eq!(sandbox.sh(test), "text\n");
    }
}

#[test]
fn a_log_has_version_4_only_if_it_has_options_to_keep() {
    for (options, version) in [("create", 1), ("create,mx=1", 4)] {
        let sandbox = with_password();
        crash(&sandbox, "a.zip", options, "cp text mnt");
        assert_eq!(log_version(&sandbox), version);
    }
}
