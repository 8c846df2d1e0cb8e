import type { OverviewReply, WorkerReply } from '../../replies.js';
import { h, type Child, type View } from './dom.js';
import { ago, count, duration, rate } from './format.js';
import { badge, emptyState, panel, toneOf } from './parts.js';
import type { Session } from './session.js';

const FIGURES = ['Handled', 'Rate', 'Busy', 'Queued', 'Lag', 'p99', 'Errors', 'Dead'] as const;

export function workers({ workers, now }: OverviewReply, session: Session): View {
  const troubled = workers.filter((worker) => ['warning', 'critical'].includes(toneOf(worker))).length;
  const heading = (label: string, kind = ''): View => h(`th${kind}`, { scope: 'col' }, label);
  return panel(
    'workers',
    'Workers',
    troubled > 0 && badge('warning', `${troubled} ${troubled === 1 ? 'needs' : 'need'} attention`),
    workers.length === 0
      ? emptyState('No workers', 'Put @PushWorker on a method of a provider, and it appears here.')
      : h(
          'table.workers',
          {},
          h(
            'thead',
            {},
            h(
              'tr',
              {},
              heading('Worker'),
              heading('State'),
              FIGURES.map((label) => heading(label, '.number')),
              h('th', { scope: 'col' }, h('span.spoken', {}, 'Action')),
            ),
          ),
          workers.map((worker) => h('tbody', { key: worker.id }, row(worker, session), note(worker, now))),
        ),
  );
}

function row(worker: WorkerReply, session: Session): View {
  const { name, state, lag } = worker;
  const figures: Record<(typeof FIGURES)[number], string> = {
    Handled: count(worker.handled),
    Rate: rate(session.timeline.handledRate(worker.id)),
    Busy: `${worker.running} of ${worker.concurrency}`,
    Queued: count(worker.queued),
    Lag: duration(worker.oldestEventAgeMs) + (lag ? ` · ${count(lag)}` : ''),
    p99: duration(worker.p99DurationMs),
    Errors: count(worker.errors),
    Dead: count(worker.deadLettered),
  };
  const verb = state === 'paused' ? 'Resume' : 'Pause';
  const toggle = h(
    state === 'paused' ? 'button.primary' : 'button',
    {
      'aria-label': `${verb} ${name}`,
      disabled: session.status !== 'live' || (state !== 'running' && state !== 'paused'),
      onclick: () => session.setPaused(name, state !== 'paused'),
    },
    verb,
  );
  return h(
    'tr',
    {},
    h('th', { scope: 'row' }, h('span.name', {}, name), h('code.muted', {}, worker.channels.join(', '))),
    h('td.state', {}, badge(toneOf(worker), state)),
    FIGURES.map((label) => h('td.number', { 'data-label': label }, figures[label])),
    h('td.toggle', {}, toggle),
  );
}

/** A worker that has ever failed always has this line, so that the rows below do not jump under the pointer. */
function note({ diagnosis, lastError }: WorkerReply, now: number): Child {
  const isNotable = diagnosis && (diagnosis.severity !== 'info' || diagnosis.cause !== 'retrying');
  const text = isNotable
    ? diagnosis.message
    : lastError && `Last error, ${ago(lastError.at, now)}: ${lastError.message}`;
  const tone = isNotable ? diagnosis.severity : 'idle';
  return (
    text && h('tr.note', {}, h('td', { colspan: FIGURES.length + 3 }, h('p', { 'data-tone': tone }, text)))
  );
}
