// Appended to a report's page by report_test.cpp. Uses the page as a reader would, then replaces it
// with a line that says what failed.
(() => {
  const failures = [];
  const check = (what, holds) => holds || failures.push(what);
  const all = selector => [...document.querySelectorAll(selector)];
  const texts = selector => all(selector).map(element => element.textContent);
  const click = (selector, text) => all(selector).find(each => each.textContent === text).click();
  const names = () => texts('#locks tr[tabindex] .code');
  const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);
  const markup = '<' + '/script><img src=x onerror="document.title=1">';
  try {
    check('ranked by time', same(names(), profile.lock_groups.map(lock => lock.name)));
    check('odd names', [markup, 'two\\x0alines', 'größe'].every(name => names().includes(name)));
    check('conditions apart', texts('#conditions td:first-child').some(name => name.endsWith('has_work')));
    check('timeline', all('#timeline .bars div').length === profile.timeline.wait_ns.length);

    click('#locks th button', 'Name');
    check('sorted up', same(names(), names().sort()));
    click('#locks th button', 'Name');
    check('sorted down', same(names(), names().sort().reverse()));
    click('#locks th button', 'Waits');
    check('sorted as numbers', names()[0] === 'bank::ledger');

    click('#locks td', 'bank::ledger');
    const bars = [...document.querySelector('#locks .bars').children];
    check('histogram', bars.reduce((waits, bar) => waits + parseInt(bar.title.split(': ')[1]), 0) >= 10);
    click('#locks td', markup);
    check('detail', texts('#locks .detail h2')[0] === markup);
    check('operator', texts('#locks summary').some(line => line.includes('shop::operator<< (')));

    const width = name => all('.flame div').find(box => box.textContent === name).style.width;
    check('flame', width('bank::deposit') !== '100%');
    click('.flame div', 'bank::deposit');
    check('zoom', width('bank::deposit') === '100%');
    const view = document.querySelector('#flame select');
    view.selectedIndex = 1;
    view.dispatchEvent(new Event('change'));
    check('holders', texts('.flame div').includes('bank::audit'));

    const filter = text => {
      const box = document.querySelector('input');
      box.value = text;
      box.dispatchEvent(new Event('input'));
    };
    filter('LEDGER audit');
    check('filter', same(names(), ['bank::ledger']));
    filter('no such thing');
    check('empty filter', names().length === 0);
    filter('twin');
    check('one row for two locks', same(names(), ['twin']));
    check('instances', all('#locks .instances tr').length === 3);
    filter('');

    check('no markup from names', all('img').length === 0 && all('script').length === 3);
    check('self-contained', all('[src], [href]').length === 0);
  } catch (error) {
    failures.push(error);
  }
  document.body.textContent = `\nRESULT: ${failures.join(', ') || 'passed'}\n`;
})();
