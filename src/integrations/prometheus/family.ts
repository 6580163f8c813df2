import { Counter, Gauge, Histogram, type Metric, type Registry } from 'prom-client';
import { ArgumentError, show } from '../../support/errors.js';
import { LOAD_BUCKETS, LOAD_DURATION_HELP, LOAD_OUTCOMES } from '../telemetry/measures.js';
import type { Subject } from '../telemetry/subject.js';

/** What prom-client's registries of either content type have in common. */
export type MetricRegistry = Pick<
  Registry,
  'getSingleMetric' | 'registerMetric' | 'removeSingleMetric'
>;

/** Kept on a metric, so that it goes with `registry.clear()` and both builds of tierkeep find it. */
const FAMILY = Symbol.for('tierkeep.prometheus.family');

/** The metrics of all the caches, or all the limiters, that share a registry and a prefix. */
export class Family {
  readonly #registry: MetricRegistry;
  readonly #buckets: readonly number[];
  readonly #subjects = new Map<string, Subject>();
  readonly #metrics = new Map<string, Metric>();
  readonly #loads: Histogram | undefined;
  #readings: [Subject, ReturnType<Subject['read']>][] | undefined;

  static of(registry: MetricRegistry, prefix: string, like: Subject, buckets?: number[]): Family {
    const [first] = like.measures;
    const metric = first && registry.getSingleMetric(nameOf(prefix, first));
    const family = (metric as { [FAMILY]?: Family } | undefined)?.[FAMILY];
    return family ?? new Family(registry, prefix, like, buckets ?? LOAD_BUCKETS);
  }

  private constructor(registry: MetricRegistry, prefix: string, like: Subject, buckets: number[]) {
    this.#registry = registry;
    this.#buckets = buckets;
    for (const measure of like.measures) {
      const name = nameOf(prefix, measure);
      this.#metrics.set(name, this.#scraped(name, measure, like.type));
    }
    if (like.type === 'cache') {
      const name = `${prefix}load_duration_seconds`;
      const labelNames = ['cache', 'outcome'];
      this.#loads = new Histogram({
        name,
        help: LOAD_DURATION_HELP,
        labelNames,
        buckets,
        registers: [],
      });
      this.#metrics.set(name, this.#loads);
    }
    const taken = [...this.#metrics.keys()].find((name) => registry.getSingleMetric(name));
    if (taken !== undefined) {
      throw conflict(`The registry already has a metric ${show(taken)}. Pass another prefix.`);
    }
    for (const metric of this.#metrics.values()) {
      registry.registerMetric(Object.defineProperty(metric, FAMILY, { value: this }));
    }
  }

  /** Returns a function that takes the subject out again. */
  add(subject: Subject, buckets: number[] | undefined): () => void {
    const { type, name } = subject;
    if (this.#subjects.has(name)) {
      throw conflict(`The registry already has a ${type} ${show(name)}. Pass another name.`);
    }
    if (this.#loads && buckets && String(buckets) !== String(this.#buckets)) {
      throw conflict(`Caches on a registry share buckets, now [${this.#buckets}]. Pass the same.`);
    }
    const stops = [subject.watch(), this.#timeLoads(subject)];
    this.#subjects.set(name, subject);
    this.#readings = undefined;
    return () => {
      if (this.#subjects.get(name) !== subject) return;
      for (const stop of stops) stop?.();
      this.#subjects.delete(name);
      this.#readings = undefined;
      if (this.#subjects.size === 0) this.#unregister();
    };
  }

  #timeLoads({ cache, name }: Subject): (() => void) | undefined {
    const histogram = this.#loads;
    if (cache === undefined || histogram === undefined) return undefined;
    const observe = ({ outcome, duration }: { outcome: string; duration: number }): void =>
      histogram.observe({ cache: name, outcome }, duration / 1000);
    // A series that first appears at 1 shows no increase, so the first failure would go unseen.
    for (const outcome of LOAD_OUTCOMES) histogram.zero({ cache: name, outcome });
    cache.on('load', observe);
    return () => {
      cache.off('load', observe);
      for (const outcome of LOAD_OUTCOMES) histogram.remove({ cache: name, outcome });
    };
  }

  #scraped(name: string, measure: Subject['measures'][number], type: string): Metric {
    const collect = (): void => {
      metric.reset();
      for (const [subject, samples] of this.#read()) {
        for (const [value, labels] of samples.get(measure.name) ?? []) {
          metric.inc({ [type]: subject.name, ...labels }, value);
        }
      }
    };
    const labelNames = [type, ...(measure.labels ?? [])];
    const config = { name, help: measure.help, labelNames, collect, registers: [] };
    const metric: Counter | Gauge =
      measure.kind === 'count'
        ? new Counter(config)
        : new Gauge({ ...config, aggregator: measure.kind === 'flag' ? 'min' : 'sum' });
    return metric;
  }

  /** A scrape collects all its metrics in one tick, so they share one reading. */
  #read(): [Subject, ReturnType<Subject['read']>][] {
    if (this.#readings === undefined) {
      this.#readings = [...this.#subjects.values()].map((subject) => [subject, subject.read()]);
      queueMicrotask(() => {
        this.#readings = undefined;
      });
    }
    return this.#readings;
  }

  #unregister(): void {
    for (const [name, metric] of this.#metrics) {
      // After `registry.clear()` the name may belong to a newer family.
      if (this.#registry.getSingleMetric(name) === metric) this.#registry.removeSingleMetric(name);
    }
  }
}

function nameOf(prefix: string, { name, unit, kind }: Subject['measures'][number]): string {
  const suffix = kind === 'count' ? '_total' : unit ? `_${unit}` : '';
  return prefix + name.replaceAll('.', '_') + suffix;
}

function conflict(message: string): ArgumentError {
  return new ArgumentError('INVALID_OPTION', message);
}
