import { rounded } from './report.js';

const [WIDTH, LABELS, BARS, ROW] = [860, 330, 420, 22];

const plain = (text) => text.replaceAll('`', '').replaceAll('&', '&amp;').replaceAll('<', '&lt;');

/** One group of bars for each throughput case. Each group has its own linear scale. */
export function drawChart(summaries) {
  const parts = [];
  let y = 8;
  for (const { title, rows } of summaries.filter(({ figures }) => figures[0] === 'rate')) {
    parts.push(`<text x="16" y="${(y += 26)}" font-weight="600">${plain(title)}</text>`);
    const longest = Math.max(...rows.map(({ values }) => values[0]));
    rows.forEach(({ label, values: [rate] }, index) => {
      const length = Math.max(1, Math.round((rate / longest) * BARS));
      y += ROW;
      parts.push(
        `<text x="${LABELS - 10}" y="${y}" text-anchor="end">${plain(label)}</text>`,
        `<rect x="${LABELS}" y="${y - 12}" width="${length}" height="15" rx="2" fill="${index === 0 ? '#2563eb' : '#9aa5b4'}"/>`,
        `<text x="${LABELS + length + 8}" y="${y}">${rounded(rate)} /s</text>`,
      );
    });
    y += 8;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 12}" font-family="system-ui, sans-serif" font-size="12" fill="#1f2937">`,
    '<title>Events a second</title><rect width="100%" height="100%" fill="#fff"/>',
    ...parts,
    '</svg>\n',
  ].join('\n');
}
