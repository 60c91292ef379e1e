use std::fs;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};

use proptest::prelude::*;

use super::*;

const ROOT: u32 = 0;
const WRITE_ONLY: u32 = 1;

/// A server over `shared/`, `read-only/` and `hidden/`, each with a `file`.
struct Session {
    server: Server,
    folder: tempfile::TempDir,
}

impl Session {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for name in ["shared", "read-only", "hidden"] {
            fs::create_dir(folder.path().join(name)).unwrap();
            fs::write(folder.path().join(name).join("file"), name).unwrap();
        }
        symlink("../hidden", folder.path().join("shared/link")).unwrap();
        let mut view = View::new();
        assert!(view.allow_writing(&folder.path().join("shared")));
        assert!(view.allow_reading(&folder.path().join("read-only")));
        let mut server = Server::new(view);
        server
            .bind(ROOT, folder.path().canonicalize().unwrap(), None)
            .unwrap();
        Self { server, folder }
    }

    fn ask(&mut self, kind: u8, request: Encoder) -> Result<Vec<u8>> {
        self.server
            .dispatch(kind, &mut Decoder(&request.finish()))
            .map(Encoder::finish)
    }

    fn walk(&mut self, fid: u32, names: &[&str]) -> Result<()> {
        self.ask(wire::WALK, reply().u32(ROOT).u32(fid).u16(0))?;
        names.iter().try_for_each(|name| {
            let step = reply().u32(fid).u32(fid).u16(1).text(name.as_bytes());
            self.ask(wire::WALK, step).map(drop)
        })
    }

    fn is_untouched(&self, name: &str) -> bool {
        let folder = self.folder.path().join(name);
        fs::read_dir(&folder).unwrap().count() == 1
            && fs::read_to_string(folder.join("file")).unwrap() == name
    }
}

#[test]
fn nothing_outside_the_view_can_be_reached_or_listed() {
    let mut session = Session::new();
    assert_eq!(session.walk(1, &["hidden"]), Err(Errno::NOENT));
    assert_eq!(session.walk(1, &["shared", ".."]), Err(Errno::INVAL));
    assert_eq!(session.walk(1, &["shared/../hidden"]), Err(Errno::INVAL));
    assert_eq!(
        session.walk(1, &["shared", "link", "file"]),
        Err(Errno::LOOP)
    );
    let listing = session
        .ask(wire::READDIR, reply().u32(ROOT).u64(0).u32(4096))
        .unwrap();
    let listing = String::from_utf8_lossy(&listing);
    assert!(listing.contains("shared") && !listing.contains("hidden"));
}

#[test]
fn the_hosts_kernel_folders_stay_empty_under_any_share() {
    let mut view = View::new();
    assert!(view.allow_writing(Path::new("/")));
    assert!(!view.allow_reading(Path::new("/proc/self")));
    assert_eq!(view.access(Path::new("/proc/self")), Access::Hidden);
    assert_eq!(view.access(Path::new("/dev")), Access::Passage);
}

#[test]
fn only_shares_can_be_changed() {
    let mut session = Session::new();
    session.walk(1, &["read-only", "file"]).unwrap();
    session.walk(2, &["shared"]).unwrap();
    assert_eq!(
        session.ask(wire::OPEN, reply().u32(1).u32(WRITE_ONLY)),
        Err(Errno::ROFS)
    );
    assert_eq!(
        session.ask(wire::LINK, reply().u32(2).u32(1).text(b"alias")),
        Err(Errno::XDEV)
    );

    let create = reply().u32(2).text(b"new").u32(WRITE_ONLY).u32(0o4700);
    session.ask(wire::CREATE, create).unwrap();
    session
        .ask(wire::WRITE, reply().u32(2).u64(0).u32(2).bytes(b"hi"))
        .unwrap();
    let new = session.folder.path().join("shared/new");
    assert_eq!(fs::read(&new).unwrap(), b"hi");
    assert_eq!(new.metadata().unwrap().permissions().mode() & 0o7777, 0o700);
}

#[test]
fn fifos_and_sockets_can_be_made_in_a_share_and_devices_nowhere() {
    let mut session = Session::new();
    session.walk(1, &["shared"]).unwrap();
    session.walk(2, &["read-only"]).unwrap();
    let mut make = |fid, name: &str, kind: FileType| {
        let request = reply().u32(fid).text(name.as_bytes());
        (session.ask(
            wire::MKNOD,
            request.u32(kind.as_raw_mode() | 0o600).u32(1).u32(3),
        ))
        .map(drop)
    };
    assert_eq!(make(1, "fifo", FileType::Fifo), Ok(()));
    assert_eq!(make(1, "socket", FileType::Socket), Ok(()));
    assert_eq!(make(1, "fifo", FileType::Socket), Err(Errno::EXIST));
    assert_eq!(make(1, "null", FileType::CharacterDevice), Err(Errno::PERM));
    assert_eq!(make(2, "fifo", FileType::Fifo), Err(Errno::ROFS));
    for (name, kind) in [("fifo", FileType::Fifo), ("socket", FileType::Socket)] {
        session.walk(3, &["shared", name]).unwrap();
        let attributes = session.ask(wire::GETATTR, reply().u32(3)).unwrap();
        let mode = Decoder(&attributes[8 + 13..]).u32().unwrap();
        assert_eq!(FileType::from_raw_mode(mode), kind);
    }
}

/// Each request with its fields after the first: a fid, a name, or a number of 1, 2, 4 or 8 bytes.
const SHAPES: [(u8, &str); 21] = [
    (wire::STATFS, ""),
    (wire::OPEN, "4"),
    (wire::CREATE, "n444"),
    (wire::SYMLINK, "nn4"),
    (wire::MKNOD, "n4444"),
    (wire::READLINK, ""),
    (wire::GETATTR, "8"),
    (wire::SETATTR, "444488888"),
    (wire::READDIR, "84"),
    (wire::FSYNC, "4"),
    (wire::LOCK, "14884n"),
    (wire::LINK, "fn"),
    (wire::MKDIR, "n44"),
    (wire::RENAMEAT, "nfn"),
    (wire::UNLINKAT, "n4"),
    (wire::WALK, "f2"),
    (wire::WALK, "f2nn"),
    (wire::READ, "84"),
    (wire::WRITE, "8488"),
    (wire::CLUNK, ""),
    (u8::MAX, "n"),
];
const FIDS: u32 = 8;
const NAMES: [&str; 8] = [
    "file",
    "link",
    "new",
    "other",
    "..",
    "../hidden",
    "../read-only/file",
    "",
];
#[rustfmt::skip]
const NUMBERS: [u64; 14] = [
    0, 1, 2, 8, 0x200, 0o1002, 0x1ff, 0o6777, 0o01_6777, 0o02_0666, 0o06_0666, 0o14_0666, 1 << 63,
    u64::MAX,
];

fn well_formed(fid: u32, shape: &str, picks: &[usize]) -> Encoder {
    let field = |body: Encoder, (letter, &pick): (u8, &usize)| match letter {
        b'f' => body.count(pick % FIDS as usize),
        b'n' => body.text(NAMES[pick % NAMES.len()].as_bytes()),
        digit => body.bytes(&NUMBERS[pick % NUMBERS.len()].to_le_bytes()[..(digit - b'0').into()]),
    };
    shape.bytes().zip(picks).fold(reply().u32(fid), field)
}

fn assert_harmless(path: &Path) {
    let found = path.symlink_metadata().unwrap();
    let kind = found.file_type();
    assert!(
        !kind.is_block_device() && !kind.is_char_device(),
        "{path:?}"
    );
    assert_eq!(found.permissions().mode() & 0o6000, 0, "{path:?}");
    if kind.is_dir() {
        fs::set_permissions(path, fs::Permissions::from_mode(0o700)).unwrap();
        (fs::read_dir(path).unwrap()).for_each(|entry| assert_harmless(&entry.unwrap().path()));
    }
}

proptest! {
    #[test]
    fn arbitrary_requests_are_answered_and_change_nothing_outside_the_share(
        requests in prop::collection::vec(
            (prop::sample::select(&SHAPES[..]), 1..FIDS, any::<[usize; 9]>(), 0..400usize),
            100
        )
    ) {
        let mut session = Session::new();
        let places: [&[&str]; 7] = [
            &["shared"], &["shared"], &["shared"], &["shared", "file"], &["shared", "link"],
            &["read-only", "file"], &["read-only"],
        ];
        for (fid, names) in (1..).zip(places) {
            session.walk(fid, names).unwrap();
        }
        for ((kind, shape), fid, picks, cut_at) in requests {
            let mut message = wire::message(kind, 1, &well_formed(fid, shape, &picks));
            message.truncate(cut_at);
            prop_assert_eq!(session.server.answer(&message).is_some(), cut_at >= 7);
        }
        prop_assert!(session.is_untouched("hidden") && session.is_untouched("read-only"));
        assert_harmless(&session.folder.path().join("shared"));
    }
}
