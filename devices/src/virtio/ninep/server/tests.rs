use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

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

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn arbitrary_requests_are_answered_and_change_nothing_outside_the_share(
        requests in prop::collection::vec((0..64u8, 0..5u32, prop::collection::vec(0..8usize, 0..9)), 200)
    ) {
        let mut session = Session::new();
        session.walk(1, &["shared"]).unwrap();
        session.walk(2, &["shared", "link"]).unwrap();
        session.walk(3, &["read-only", "file"]).unwrap();
        session.walk(4, &["read-only"]).unwrap();
        let fields: [&[u8]; 8] = [
            b"\x04\0file", b"\x04\0link", b"\x02\0..", b"\x01\0",
            &[1, 0, 0, 0], &[2, 0, 0, 0], &[0xff; 4], &[8, 0, 0, 0, 0, 0, 0, 0],
        ];
        for (half_kind, fid, picks) in requests {
            let body = picks.iter().fold(reply().u32(fid), |body, &pick| body.bytes(fields[pick]));
            prop_assert!(session.server.answer(&wire::message(half_kind * 2, 1, &body)).is_some());
        }
        prop_assert!(session.is_untouched("hidden") && session.is_untouched("read-only"));
    }
}
