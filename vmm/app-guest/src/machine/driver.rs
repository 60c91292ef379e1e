//! The host thread that drives a vCPU, for every guest thread that the vCPU ever serves.
//!
//! Before Linux 6.13, `KVM_RUN` waits for an RCU grace period whenever another thread calls it than
//! the last time. That would add milliseconds to each new thread and each fork.

use std::sync::mpsc::{self, Sender};

use crate::base::Error;

type Life = Box<dyn FnOnce() + Send>;

/// The thread ends once every copy of this is dropped.
#[derive(Clone)]
pub struct Driver(Sender<Life>);

impl Driver {
    pub fn start() -> Result<Self, Error> {
        let (sender, lives) = mpsc::channel::<Life>();
        let builder = std::thread::Builder::new().name("tiervm-vcpu".into());
        let thread = builder.spawn(move || lives.into_iter().for_each(|life| life()));
        thread.map_err(Error::host("start a thread"))?;
        Ok(Self(sender))
    }

    /// Has the thread run `life`, as soon as the one before has returned.
    pub fn run(&self, life: impl FnOnce() + Send + 'static) -> Result<(), Error> {
        self.0.send(Box::new(life)).map_err(|_| Error::ThreadDied)
    }
}

#[cfg(test)]
mod tests {
    use tiervm_memory::HostThread;

    use crate::machine::Machine;

    #[test]
    #[ignore = "needs KVM"]
    fn a_vcpu_that_is_used_again_keeps_its_host_thread() {
        let (memory, _) = tiervm_measure::engine(1 << 20).unwrap();
        let machine = Machine::new(memory, 1, None, None).unwrap();
        let take = || {
            let vcpu = machine.take_vcpu().unwrap().unwrap();
            let (sender, thread) = std::sync::mpsc::channel();
            let tell = move || sender.send(HostThread::current()).unwrap();
            vcpu.driver.run(tell).unwrap();
            (vcpu, thread.recv().unwrap())
        };
        let [(vcpu, first), (_kept, second)] = [take(), take()];
        machine.return_vcpu(vcpu);
        assert_ne!(first, second);
        assert_eq!(take().1, first);
    }
}
