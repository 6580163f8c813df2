import type { Operation, WriteOperation } from '../tier/operations.js';
import type { AsyncTier } from '../tier/tier.js';
import { Breaker } from './breaker.js';
import { ReadBatcher } from './read-batcher.js';
import { RoundTrips } from './round-trips.js';
import type { ValueSizes } from './sizes.js';
import type { TierErrors } from './tier-errors.js';
import { WriteBatcher } from './write-batcher.js';
import type { WriteOrder } from './write-order.js';

/** What the nodes of one tier share. */
export interface NodeParts {
  readonly driver: AsyncTier;
  readonly timeout: number;
  readonly errors: TierErrors;
  readonly order: WriteOrder;
  readonly sizes: ValueSizes;
  report(error: Error, key: string | undefined): Error;
  abandoned(operations: Operation[], work: Promise<unknown>): void;
  retried(operation: WriteOperation): void;
  timedOut(): void;
  probe(node: TierNode): Promise<void>;
  wentDown(node: TierNode, error: Error): void;
  cameBack(node: TierNode): void;
}

/** One server of a tier. It has its own deadlines, breaker and batches, so it fails alone. */
export class TierNode {
  /** '' for the only server of a tier. */
  readonly name: string;
  readonly breaker: Breaker;
  readonly trips: RoundTrips;
  readonly reads: ReadBatcher;
  readonly writes: WriteBatcher;

  constructor(name: string, parts: NodeParts) {
    const { driver } = parts;
    this.name = name;
    this.breaker = new Breaker({
      probe: () => parts.probe(this),
      onOpen: (error) => parts.wentDown(this, error),
      onClose: () => parts.cameBack(this),
    });
    const progress = driver.progress && (() => driver.progress?.(name) ?? 0);
    const trips = new RoundTrips({ ...parts, breaker: this.breaker, progress });
    this.trips = trips;
    this.reads = new ReadBatcher({ ...parts, trips });
    this.writes = new WriteBatcher({ ...parts, trips });
  }

  /** True if its last round trip failed. A call's later steps do not wait for such a node again. */
  get failing(): boolean {
    return this.breaker.failures > 0 || this.breaker.open;
  }
}
