import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type Page, readPage } from './page.js';

/** The target of an inline link or image, of a link definition, or of an HTML attribute. */
const TARGET = /(?<=\]\(|^\[[^\]^]+\]: +|\b(?:src|href)=")[^\s)"]+/g;
const HAS_SCHEME = /^[a-z][a-z+.-]*:/i;

/** The anchors that GitHub gives to a page's headings. */
function anchorsOf({ prose }: Page): Set<string> {
  const anchors = new Set<string>();
  for (const heading of prose.filter((line) => /^#+ /.test(line))) {
    const slug = heading
      .replace(/^#+ +|\]\([^)]*\)|[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-')
      .toLowerCase();
    let anchor = slug;
    for (let repeat = 1; anchors.has(anchor); repeat++) anchor = `${slug}-${repeat}`;
    anchors.add(anchor);
  }
  return anchors;
}

function resolves(target: string, from: string): boolean {
  const [path, anchor] = decodeURI(target).split('#');
  const file = path ? join(dirname(from), path) : from;
  if (!existsSync(file)) return false;
  return !anchor || !file.endsWith('.md') || anchorsOf(readPage(file)).has(anchor);
}

/** One message for each relative link that leads to no file or no heading. */
export function checkLinks({ file, prose }: Page): string[] {
  return prose.flatMap((line, index) =>
    (line.replace(/`[^`]*`/g, '').match(TARGET) ?? [])
      .filter((target) => !HAS_SCHEME.test(target) && !resolves(target, file))
      .map((target) => `${file}:${index + 1}: broken link to ${target}`),
  );
}
