import { takeTokenFromLink } from './api.js';
import { render } from './dom.js';
import { page } from './page.js';
import { Session } from './session.js';

const session = new Session(draw);

function draw(): void {
  document.title = session.overview ? `${session.overview.service} · Socle EventBus` : 'Socle EventBus';
  render(document.querySelector('#app')!, page(session));
}

addEventListener('hashchange', () => takeTokenFromLink() && void session.poll());
takeTokenFromLink();
draw();
void session.poll();
