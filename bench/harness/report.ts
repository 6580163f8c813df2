import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

type Row = readonly string[];

/** Prints Markdown as the results come in, and ends with every target. */
export class Report {
  readonly #chartFolder: string | undefined;
  readonly #targets: Row[] = [];
  #isViolated = false;

  constructor(chartFolder: string | undefined) {
    this.#chartFolder = chartFolder;
  }

  /** Whether tierkeep broke a promise. A missed speed target is not that. */
  get isViolated(): boolean {
    return this.#isViolated;
  }

  heading(text: string): void {
    this.text(`## ${text}`);
  }

  text(...sentences: string[]): void {
    console.log(`${sentences.join(' ')}\n`);
  }

  /** The first `textColumns` are set to the left, and the figures after them to the right. */
  table(head: Row, rows: readonly Row[], textColumns = 1): void {
    const widths = head.map((_, column) =>
      Math.max(3, ...[head, ...rows].map((row) => row[column]?.length ?? 0)),
    );
    const line = (row: Row) => {
      const cells = widths.map((width, column) =>
        (row[column] ?? '')[column < textColumns ? 'padEnd' : 'padStart'](width),
      );
      return `| ${cells.join(' | ')} |`;
    };
    const rule = widths.map((width, column) =>
      (column < textColumns ? '' : ':').padStart(width, '-'),
    );
    this.text([head, rule, ...rows].map(line).join('\n'));
  }

  target(what: string, goal: string, measured: string, isMet: boolean): void {
    this.#targets.push([what, goal, measured, isMet ? 'met' : 'MISSED']);
  }

  /** A target that holds on any machine, so that missing it fails the run. */
  invariant(what: string, goal: string, measured: string, isMet: boolean): void {
    this.#targets.push([what, goal, measured, isMet ? 'met' : 'VIOLATED']);
    this.#isViolated ||= !isMet;
  }

  /** An invariant that something never happens. */
  none(what: string, found: number): void {
    this.invariant(what, '0', String(found), found === 0);
  }

  chart(name: string, svg: string): void {
    if (this.#chartFolder === undefined) return;
    mkdirSync(this.#chartFolder, { recursive: true });
    writeFileSync(join(this.#chartFolder, `${name}.svg`), svg);
  }

  finish(): void {
    if (this.#targets.length === 0) return;
    this.heading('Targets');
    this.table(['Target', 'Goal', 'Measured', 'Result'], this.#targets, 4);
  }
}
