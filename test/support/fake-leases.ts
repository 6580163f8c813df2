// The lease's states and moves, as docs/architecture.md gives them, for the fake shared tier.

import type { LeaseAnswer, LeaseOperation } from '../../src/tier/operations.js';

interface Lease {
  guard: string;
  holder: string | undefined;
  state: 'held' | 'awaited' | 'open';
  deadline: number;
  loads: number;
  /** When the server drops it. */
  until: number;
}

type Of<Type> = Extract<LeaseOperation, { type: Type }>;

const BESIDE = 'beside ';
const homeOf = (key: string, beside: boolean) => (beside ? BESIDE + key : key);
const isForced = (guard: string | undefined) => guard?.startsWith('!') === true;

export class FakeLeases {
  readonly #byHome = new Map<string, Lease>();

  /** How many placeholders and lease keys there are. */
  get size(): number {
    return this.keys(false).length + this.keys(true).length;
  }

  keys(beside: boolean): string[] {
    return [...this.#byHome.keys()]
      .filter((home) => this.#get(home) && home.startsWith(BESIDE) === beside)
      .map((home) => home.replace(BESIDE, ''));
  }

  textOf(key: string, beside: boolean): string | undefined {
    return JSON.stringify(this.#get(homeOf(key, beside)));
  }

  delete(key: string, beside: boolean): void {
    this.#byHome.delete(homeOf(key, beside));
  }

  clear(): void {
    this.#byHome.clear();
  }

  /** As if no holder had renewed in time. */
  lapse(): void {
    for (const key of this.keys(true)) this.delete(key, true);
    for (const lease of this.#byHome.values()) lease.deadline = 0;
  }

  take({ key, token, mode, ttl, life, isRepeat }: Of<'acquire'>, isStored: boolean) {
    const now = Date.now();
    const looksBeside = mode !== 'first' && mode !== 'steal' && !this.#get(key);
    const beside = isStored || (looksBeside && this.#get(homeOf(key, true)) !== undefined);
    const home = homeOf(key, beside);
    if (mode === 'steal') for (const each of [false, true]) this.delete(key, each);
    const name = `${mode === 'steal' ? '!' : ''}${token}${isRepeat ? '+' : ''}`;
    const lease = this.#get(home) ?? ({ guard: name, deadline: 0, loads: 0 } as Lease);
    if (lease.holder !== token) {
      if (now >= lease.deadline) {
        Object.assign(lease, { holder: token, state: 'held', deadline: now + ttl });
      } else if (lease.state !== 'open' && mode !== 'share') {
        lease.state = 'awaited';
        return { lease: 'busy', holder: lease.holder } satisfies Omit<LeaseAnswer, 'entry'>;
      }
      lease.holder ??= token;
      lease.loads++;
      lease.until = now + (beside ? ttl : life);
      this.#byHome.set(home, lease);
    }
    const hasTurn = lease.holder === token && lease.state !== 'open';
    return { lease: hasTurn ? 'held' : 'shared', guard: lease.guard, beside } as const;
  }

  renew({ key, beside, token, guard, ttl, life }: Of<'renew'>): boolean {
    const now = Date.now();
    const lease = this.#get(homeOf(key, beside));
    if (lease?.guard !== guard) return false;
    if (lease.holder === token && lease.state === 'open' && now >= lease.deadline)
      lease.state = 'held';
    if (lease.holder === token && lease.state !== 'open') lease.deadline = now + ttl;
    lease.until = now + life;
    return true;
  }

  /** `awaited` if it ends a wait. */
  release({ key, beside, token, guard, openFor, life }: Of<'release'>): boolean | 'awaited' {
    const now = Date.now();
    const lease = this.#get(homeOf(key, beside));
    const isHolder = lease?.holder === token;
    if (lease === undefined || (lease.guard !== guard && !isHolder)) return false;
    const endsWait = lease.state === 'awaited' && (isHolder || openFor > 0);
    if (openFor > 0) Object.assign(lease, { state: 'open', deadline: now + openFor });
    else if (isHolder && lease.state !== 'open')
      Object.assign(lease, { state: 'held', deadline: 0 });
    if (isHolder) lease.holder = undefined;
    lease.loads = Math.max(lease.loads - 1, 0);
    lease.until = lease.loads > 0 ? now + life : lease.state === 'open' ? lease.deadline : 0;
    return endsWait ? 'awaited' : true;
  }

  /** Whether the commit may store, and `filled` if nobody has to be told. The caller stores it. */
  commit({ key, guard, replaces, forced, version }: Of<'commit'>, stored: string | undefined) {
    const own = this.#get(key);
    const other = replaces ? this.#get(homeOf(key, true))?.guard : undefined;
    const isUnchanged = version !== undefined && version === stored && !isForced(other);
    if (other !== guard && own?.guard !== guard && !isUnchanged) return false;
    if (forced || other === guard) this.delete(key, true);
    return !replaces && own?.state !== 'awaited' && own?.loads === 1 ? 'filled' : true;
  }

  #get(home: string): Lease | undefined {
    const lease = this.#byHome.get(home);
    return lease && Date.now() < lease.until ? lease : undefined;
  }
}
