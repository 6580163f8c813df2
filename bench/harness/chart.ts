import { type Role, roleOf } from '../contenders/names.js';

export interface Bar {
  readonly name: string;
  readonly value: number;
  readonly text: string;
  /** Default: the role of the contender with this name. */
  readonly role?: Role;
}

/** Bars on one scale, which starts at zero. */
export interface Panel {
  readonly title: string;
  readonly bars: readonly Bar[];
}

const PANEL_WIDTH = 460;
const MARGIN = 16;
const HEADER = 60;
const PANEL_HEADER = 26;
const ROW = 19;
/** Roughly the width of a character at the size of the labels. */
const CHARACTER = 7.2;

// An image follows the system's colour scheme, which need not be the page's. So the chart brings
// its own background, and is legible on either.
const STYLE = `
  svg { --paper: #fff; --ink: #1f2328; --soft: #59636e; --line: #d1d9e0; --subject: #0969da; --peer: #8c959f; }
  @media (prefers-color-scheme: dark) {
    svg { --paper: #0d1117; --ink: #f0f6fc; --soft: #9198a1; --line: #3d444d; --subject: #4493f8; --peer: #6e7681; }
  }
  text { font: 12px system-ui, -apple-system, "Segoe UI", Helvetica, Arial, sans-serif; fill: var(--ink); }
  .paper { fill: var(--paper); stroke: var(--line); }
  .title { font-size: 16px; font-weight: 600; }
  .note { fill: var(--soft); }
  .panel { font-size: 13px; font-weight: 600; }
  rect.subject { fill: var(--subject); }
  rect.peer { fill: var(--peer); }
  rect.bare { fill: none; stroke: var(--peer); }
`;

function text(x: number, y: number, attributes: string, content: string): string {
  const escaped = content.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<text x="${Math.round(x)}" y="${y}" ${attributes}>${escaped}</text>`;
}

function drawPanel({ title, bars }: Panel, left: number, top: number, all: readonly Bar[]) {
  const widest = (part: 'name' | 'text') => Math.max(...all.map((bar) => bar[part].length));
  const axis = Math.round(left + widest('name') * CHARACTER + 8);
  const room = left + PANEL_WIDTH - MARGIN - widest('text') * CHARACTER - 8 - axis;
  const largest = Math.max(...bars.map(({ value }) => value)) || 1;
  const rows = bars.flatMap((bar, index) => {
    const y = top + PANEL_HEADER + index * ROW;
    const width = Math.max(1, Math.round((bar.value / largest) * room));
    const role = bar.role ?? roleOf(bar.name);
    return [
      text(axis - 8, y + 11, 'text-anchor="end"', bar.name),
      `<rect class="${role}" x="${axis}" y="${y}" width="${width}" height="13" rx="2"/>`,
      text(axis + width + 6, y + 11, 'class="note"', bar.text),
    ];
  });
  return [text(left, top + 14, 'class="panel"', title), ...rows];
}

/** Draws every bar that it is given, in panels two abreast. */
export function barChart(title: string, note: string, panels: readonly Panel[]): string {
  const all = panels.flatMap(({ bars }) => bars);
  const shapes = [text(MARGIN, 28, 'class="title"', title), text(MARGIN, 46, 'class="note"', note)];
  let top = HEADER;
  for (let index = 0; index < panels.length; index += 2) {
    const pair = panels.slice(index, index + 2);
    for (const [column, panel] of pair.entries()) {
      shapes.push(...drawPanel(panel, MARGIN + column * PANEL_WIDTH, top, all));
    }
    top += PANEL_HEADER + Math.max(...pair.map(({ bars }) => bars.length)) * ROW + MARGIN;
  }
  const width = 2 * PANEL_WIDTH + MARGIN;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${top}" viewBox="0 0 ${width} ${top}" role="img">`,
    `<title>${title}</title>`,
    `<style>${STYLE}</style>`,
    `<rect class="paper" x="0.5" y="0.5" width="${width - 1}" height="${top - 1}" rx="6"/>`,
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
