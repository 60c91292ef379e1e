//! A one-shot or periodic timer on the guest's clock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tiervm_clock::{Alarm, VmClock};
use tiervm_units::{EmulatedInstant, nanos};

/// A shorter period would only keep the host busy; its expirations are counted and come together.
const SHORTEST_GAP: Duration = Duration::from_micros(50);

/// Called with the time and the number of expirations.
type Action = Box<dyn Fn(EmulatedInstant, u64) + Send + Sync>;

pub struct Timer {
    clock: Arc<VmClock>,
    /// The clock's own reading when the run began.
    pub origin: Duration,
    action: Action,
    armed: Mutex<Option<Armed>>,
}

struct Armed {
    deadline: EmulatedInstant,
    period: Duration,
    _alarm: Alarm,
}

impl Timer {
    pub fn new(clock: Arc<VmClock>, origin: Duration, action: Action) -> Arc<Self> {
        Arc::new(Self {
            clock,
            origin,
            action,
            armed: Mutex::new(None),
        })
    }

    /// The period and the time left, both zero if the timer is not armed.
    pub fn setting(&self, now: EmulatedInstant) -> [Duration; 2] {
        let left = |armed: &Armed| (armed.deadline - now).max(Duration::from_micros(1));
        let armed = self.armed.lock();
        (armed.as_ref()).map_or([Duration::ZERO; 2], |armed| [armed.period, left(armed)])
    }

    pub fn set(self: &Arc<Self>, deadline: Option<EmulatedInstant>, period: Duration) {
        // Locked first: an alarm that is already due may ring before it is stored.
        let mut armed = self.armed.lock();
        *armed = deadline.map(|deadline| self.arm(deadline, period, deadline));
    }

    fn arm(
        self: &Arc<Self>,
        deadline: EmulatedInstant,
        period: Duration,
        at: EmulatedInstant,
    ) -> Armed {
        let timer = Arc::downgrade(self);
        let expire = move || timer.upgrade().map_or((), |t| t.expire(deadline, at));
        Armed {
            deadline,
            period,
            _alarm: self.clock.alarm(at, Box::new(expire)),
        }
    }

    fn expire(self: &Arc<Self>, deadline: EmulatedInstant, at: EmulatedInstant) {
        let mut armed = self.armed.lock();
        let Some(Armed { period, .. }) = armed.take_if(|armed| armed.deadline == deadline) else {
            return;
        };
        let now = self.clock.now().max(at);
        let count = 1 + nanos(now - deadline)
            .checked_div(nanos(period))
            .unwrap_or(0);
        if !period.is_zero() {
            let next = deadline + Duration::from_nanos(nanos(period).saturating_mul(count));
            *armed = Some(self.arm(next, period, next.max(now + SHORTEST_GAP)));
        }
        (self.action)(at, count);
    }
}
